#include "node/options.h"

#include <arpa/inet.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "base/has.h"
#include "base/plain_name.h"
#include "base/refusal.h"
#include "base/units.h"

namespace covey::node {
namespace {

constexpr size_t kMaxNodeNameBytes = 64;
constexpr uint64_t kSmallestCacheBytes = 8 * kMiB;

constexpr auto kSettings = std::to_array<std::string_view>(
    {"node", "fs", "snapshot", "listen", "cache", "disk", "initiator",
     "version", "metrics"});
constexpr auto kKernelFlags = std::to_array<std::string_view>(
    {"ro", "rw", "suid", "nosuid", "dev", "nodev", "exec", "noexec", "sync",
     "async", "dirsync"});
// These are for mount(8) and systemd, or say what Covey does anyway.
constexpr auto kIgnored = std::to_array<std::string_view>(
    {"defaults", "_netdev", "auto", "noauto", "nofail", "user", "nouser",
     "users", "owner", "group", "comment", "nodiratime", "lazytime",
     "nolazytime", "acl", "user_xattr"});

bool IsAddress(const std::string& host) {
  in6_addr ignored = {};
  return host.find('\0') == host.npos &&
         (inet_pton(AF_INET, host.c_str(), &ignored) == 1 ||
          inet_pton(AF_INET6, host.c_str(), &ignored) == 1);
}

Status ParseListen(const std::string& value, Options& options) {
  std::string host = value;
  options.listen_port.reset();
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
  } else if (!IsAddress(host) && Has(host, ':')) {
    ASSIGN_OR_RETURN(const rpc::HostPort split, rpc::SplitHostPort(value));
    host = split.host;
    options.listen_port = split.port;
  }
  options.listen_host = host;
  return IsAddress(host)
             ? OkStatus()
             : Invalid("write an IP address, as in 10.0.0.5 or [fd00::5]:7410");
}

Status ParseVersion(const std::string& value, Options& options) {
  const std::vector<std::string> parts = absl::StrSplit(value, ':');
  uint32_t lowest = 0;
  uint32_t highest = 0;
  if (parts.size() != 3 || !CheckNodeName(parts[0]).ok() ||
      !absl::SimpleAtoi(parts[1], &lowest) ||
      !absl::SimpleAtoi(parts[2], &highest) || lowest > highest) {
    return Invalid("write a tag and two levels, as in rehearsal:1:2");
  }
  proto::Version& version = options.versions.emplace_back();
  version.set_tag(parts[0]);
  version.set_lowest(lowest);
  version.set_highest(highest);
  return OkStatus();
}

Status ParseSetting(const std::string& key, const std::string& value,
                    Options& options) {
  if (value.empty()) return Invalid("it needs a value after '='");
  if (key == "listen") return ParseListen(value, options);
  if (key == "version") return ParseVersion(value, options);
  if (key == "metrics") {
    ASSIGN_OR_RETURN(options.metrics, rpc::SplitHostPort(value));
    if (options.metrics->port == 0)
      return Invalid("it needs a port other than 0");
  }
  if (key == "fs") options.filesystem = value;
  if (key == "snapshot") options.snapshot = value;
  if (key == "disk") options.disks.push_back(value);
  if (key == "initiator") options.initiator = value;
  if (key == "node") {
    options.node = value;
    return CheckNodeName(value);
  }
  if (key == "cache") {
    ASSIGN_OR_RETURN(options.cache_bytes, ParseSize(value));
    if (options.cache_bytes < kSmallestCacheBytes) {
      return Invalid("it must be at least " + FormatSize(kSmallestCacheBytes));
    }
  }
  return OkStatus();
}

Status ParseOption(const std::string& option, Options& options) {
  const std::pair<std::string, std::string> parts =
      absl::StrSplit(option, absl::MaxSplits('=', 1));
  const auto& [key, value] = parts;
  if (Has(kSettings, key)) return ParseSetting(key, value, options);
  if (Has(kKernelFlags, option)) {
    options.kernel_flags.push_back(option);
  } else if (option == "client_only") {
    options.client_only = true;
  } else if (option == "degraded") {
    options.degraded = true;
  } else if (option == "noatime" || option == "atime" || option == "relatime") {
    options.update_atime = option != "noatime";
    options.kernel_flags.emplace_back(options.update_atime ? "atime" : option);
  } else if (!Has(kIgnored, key) && !key.starts_with("x-") &&
             !key.starts_with("X-")) {
    return Invalid("it is unknown; covey mount --help lists the options");
  }
  return OkStatus();
}

}  // namespace

StatusOr<Options> ParseOptions(std::string_view text) {
  Options options;
  const std::vector<std::string> parts =
      absl::StrSplit(std::string(text), ',', absl::SkipEmpty());
  for (const std::string& option : parts) {
    RETURN_IF_ERROR(Annotate(ParseOption(option, options),
                             absl::StrFormat("option '%s'", option)));
  }
  const auto& flags = options.kernel_flags;
  if (std::find(flags.rbegin(), flags.rend(), "ro") <
      std::find(flags.rbegin(), flags.rend(), "rw")) {
    options.update_atime = false;
  }
  return options;
}

Status CheckNodeName(std::string_view name) {
  if (!IsPlainName(name, kMaxNodeNameBytes)) {
    return Invalid(
        "a node's name has up to 64 letters, digits, '.', '_' and '-', and "
        "starts with a letter or a digit");
  }
  return OkStatus();
}

}  // namespace covey::node
