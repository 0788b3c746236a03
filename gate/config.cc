#include "gate/config.h"

#include <arpa/inet.h>

#include <algorithm>

#include "base/refusal.h"
#include "base/small_file.h"
#include "base/units.h"
#include "gate/config_table.h"
#include "rpc/authority.h"

namespace covey::gate {
namespace {

std::optional<rpc::HostPort> ReadListen(ConfigTable& table, const char* key) {
  if (!table.Has(key)) return std::nullopt;
  const auto address = rpc::SplitHostPort(table.Text(key));
  if (address.ok() && address->port != 0) return *address;
  table.Fail(key, "must be an address and a port, as in 0.0.0.0:7411");
  return std::nullopt;
}

std::string ReadSecret(ConfigTable& table, const char* key) {
  std::string secret = table.Text(key);
  if (secret.size() < rpc::kShortestSecret) {
    table.Fail(key, absl::StrFormat("needs %d characters or more",
                                    rpc::kShortestSecret));
  }
  return secret;
}

// So that fencing one node cannot leave its path open under another's name.
void Claim(std::set<std::string>& taken, ConfigTable& table, const char* key,
           const std::string& value) {
  if (!taken.insert(value).second) table.Fail(key, "is used twice");
}

NatalieConfig ReadNatalie(ConfigTable& table) {
  NatalieConfig natalie = {.http = ReadListen(table, "http"),
                           .https = ReadListen(table, "https")};
  if (natalie.https) {
    natalie.certificate = table.Path("certificate");
    natalie.key = table.Path("key");
  }
  if (natalie.http || natalie.https)
    natalie.secret = ReadSecret(table, "secret");
  natalie.exports_file = table.Path("exports_file");
  natalie.restart = table.Texts("restart");
  std::set<std::string> taken;
  table.ForEach("export", [&](ConfigTable& entry) {
    const std::string directory = entry.Path("directory");
    if (directory.find_first_of("\"\\") != directory.npos) {
      entry.Fail("directory", "must have no quote and no backslash");
    }
    Claim(taken, entry, "directory", directory);
    ExportConfig& config = natalie.exports[directory];
    config.id = entry.Number("id");
    Claim(taken, entry, "id", std::to_string(config.id));
    const auto rights = ParseRights(entry.Text("access"));
    if (!rights.ok()) entry.Fail("access", MessageOf(rights.status()));
    config.rights = rights.value_or(Rights());
  });
  if (natalie.exports.empty()) table.Fail("export", "is missing");
  return natalie;
}

// Returns their initiators.
ByNode ReadNodes(ConfigTable& table, ClusterConfig& cluster) {
  ByNode initiators;
  std::set<std::string> names;
  std::set<std::string> paths;
  table.ForEach("node", [&](ConfigTable& node) {
    const std::string name = cluster.nodes.emplace_back(node.Text("name"));
    Claim(names, node, "name", name);
    if (node.Has("address")) {
      const std::string& address = cluster.addresses[name] =
          PlainAddress(node.Text("address"));
      if (address.empty()) node.Fail("address", "must be an IP address");
      Claim(paths, node, "address", address);
    }
    if (node.Has("initiator")) {
      const std::string& initiator = initiators[name] = node.Text("initiator");
      if (!rpc::IsHost(initiator)) node.Fail("initiator", "is no iSCSI name");
      Claim(paths, node, "initiator", initiator);
    }
  });
  return initiators;
}

FilterConfig ReadFilter(ConfigTable& table, const ByNode& addresses) {
  FilterConfig filter = {.ports = table.Numbers("ports"),
                         .addresses = addresses};
  for (const std::string& other :
       table.Has("others") ? table.Texts("others") : Words()) {
    if (filter.others.emplace_back(PlainAddress(other)).empty()) {
      table.Fail("others", "must be IP addresses");
    }
  }
  const bool drains = table.Has("drain");
  if (drains) filter.drain = table.Texts("drain");
  if (table.Has("settle")) {
    const auto settle = ParseTime(table.Text("settle"));
    if (!settle.ok()) table.Fail("settle", "must be a time, such as 2s");
    filter.settle = settle.value_or(0s);
  } else if (!drains) {
    table.Fail("drain", "or settle must say when queued writes have landed");
  }
  return filter;
}

ClusterConfig ReadCluster(ConfigTable& table, const Config& config,
                          std::set<std::string>& taken) {
  ClusterConfig cluster = {.name = table.Text("name"),
                           .cookie = ReadSecret(table, "cookie")};
  Claim(taken, table, "name", "name " + cluster.name);
  Claim(taken, table, "cookie", "cookie " + cluster.cookie);
  const std::string boot = table.TextOr("boot", "none");
  if (boot != "none" && boot != "read-only") {
    table.Fail("boot", "must be none or read-only");
  }
  cluster.boot = boot == "none" ? grits::NONE : grits::READ;
  const ByNode initiators = ReadNodes(table, cluster);
  const auto require = [&](const ByNode& known, const char* key,
                           const std::string& what) {
    if (known.empty() || known.size() < cluster.nodes.size()) {
      table.Fail(key, "needs nodes that each have " + what);
    }
  };
  table.ForEach("tgt", [&](ConfigTable& entry) {
    require(initiators, "tgt", "an initiator");
    const TargetConfig& target = cluster.targets.emplace_back(TargetConfig{
        entry.Number("target"), entry.TextOr("socket", ""), initiators});
    Claim(taken, entry, "target",
          absl::StrFormat("tgt %d %s", target.id, target.socket));
  });
  table.ForEach("nftables", [&](ConfigTable& entry) {
    require(cluster.addresses, "nftables", "an address");
    cluster.filters.push_back(ReadFilter(entry, cluster.addresses));
  });
  table.ForEach("nfs", [&](ConfigTable& entry) {
    require(cluster.addresses, "nfs", "an address");
    const std::string directory =
        cluster.directories.emplace_back(entry.Path("directory"));
    Claim(taken, entry, "directory", directory);
    if (!config.natalie || !config.natalie->exports.contains(directory)) {
      return entry.Fail("directory", "is not an export under [natalie]");
    }
    for (const auto& [node, address] : cluster.addresses) {
      if (config.natalie->exports.at(directory).rights.contains(address))
        continue;
      entry.Fail("directory", "is not exported to " + address);
    }
  });
  if (!cluster.nodes.empty() && cluster.targets.empty() &&
      cluster.filters.empty() && cluster.directories.empty()) {
    table.Fail("node", "needs tgt, nftables or nfs to be shut out from");
  }
  return cluster;
}

Config ReadAll(const toml::table& root, Status& status) {
  ConfigTable table(root, status);
  Config config = {.listen = ReadListen(table, "listen"),
                   .state = table.Path("state")};
  table.ForEach("natalie", [&](ConfigTable& entry) {
    if (config.natalie) table.Fail("natalie", "is used twice");
    config.natalie = ReadNatalie(entry);
  });
  std::set<std::string> taken;
  table.ForEach("cluster", [&](ConfigTable& entry) {
    config.clusters.push_back(ReadCluster(entry, config, taken));
  });
  if (config.clusters.empty() && !config.natalie) {
    table.Fail("cluster", "or natalie is missing");
  }
  if (!config.clusters.empty() && !config.listen) {
    table.Fail("listen", "is missing");
  }
  return config;
}

}  // namespace

std::string PlainAddress(const std::string& text) {
  in6_addr bits = {};
  if (inet_pton(AF_INET, text.c_str(), &bits) == 1) return text;
  if (inet_pton(AF_INET6, text.c_str(), &bits) != 1) return {};
  char plain[INET6_ADDRSTRLEN] = {};
  return IN6_IS_ADDR_V4MAPPED(&bits)
             ? inet_ntop(AF_INET, &bits.s6_addr32[3], plain, sizeof plain)
             : inet_ntop(AF_INET6, &bits, plain, sizeof plain);
}

StatusOr<Config> ParseConfig(std::string_view text) {
  toml::table root;
  try {
    root = toml::parse(text);
  } catch (const toml::parse_error& error) {
    // The rest of what it says quotes the file.
    const std::string_view why = error.description();
    return Invalid("line %d, column %d is not TOML: %s",
                   error.source().begin.line, error.source().begin.column,
                   why.substr(0, why.find(", saw")));
  }
  Status status;
  Config config = ReadAll(root, status);
  RETURN_IF_ERROR(status);
  return config;
}

StatusOr<Config> ReadConfig(const std::string& path) {
  ASSIGN_OR_RETURN(const std::string text, ReadSmallFile(path));
  StatusOr<Config> config = ParseConfig(text);
  RETURN_IF_ERROR(Annotate(config.status(), path));
  return config;
}

}  // namespace covey::gate
