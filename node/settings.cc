#include "node/settings.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "base/units.h"
#include "cms/quorum.h"
#include "fence/evidence.h"
#include "fence/manager.h"
#include "node/options.h"

namespace covey::node {
namespace {

using disk::Registry;
using Device = Registry::QuorumDevice;

constexpr Duration kShortestTimeout = 500ms;
constexpr Duration kLongestTimeout = 10min;
constexpr std::string_view kManual = fence::ManualMechanism::kKind;

template <typename... Args>
Status Invalid(const absl::FormatSpec<Args...>& format, const Args&... args) {
  return PosixError(EINVAL, absl::StrFormat(format, args...));
}

bool Has(const Names& names, std::string_view name) {
  return std::ranges::find(names, name) != names.end();
}

bool HasDisk(const Device& device, const std::string& uuid) {
  return std::ranges::count(device.disks(), uuid, &Registry::Disk::uuid) > 0;
}

Status SetDevices(Registry& registry, const std::vector<Device>& devices,
                  const Names& voters, const char* advice) {
  registry.mutable_quorum()->mutable_devices()->Assign(devices.begin(),
                                                       devices.end());
  cms::View view;
  *view.mutable_registry() = registry;
  for (const std::string& name : voters) {
    cms::View::Voter& voter = *view.add_voters();
    voter.set_slot(view.voters_size());
    voter.set_name(name);
  }
  const Status rules = cms::Quorum::Of(view).CheckRules();
  return rules.ok() ? rules : Invalid("%s; %s", rules.message(), advice);
}

// The entries of the chain that is in force, which may be the default one.
std::vector<Registry::Mechanism> EntriesOf(const Registry& registry,
                                           bool reservable) {
  if (registry.has_fencing()) {
    return {registry.fencing().chain().begin(),
            registry.fencing().chain().end()};
  }
  std::vector<Registry::Mechanism> chain;
  for (const std::string& kind : fence::ChainOf(registry, reservable)) {
    chain.emplace_back().set_kind(kind);
  }
  return chain;
}

void SetChain(Registry& registry,
              const std::vector<Registry::Mechanism>& chain) {
  registry.mutable_fencing()->mutable_chain()->Assign(chain.begin(),
                                                      chain.end());
}

Status CheckInChain(const Registry& registry, bool reservable,
                    const Names& kinds) {
  const Names chain = fence::ChainOf(registry, reservable);
  for (const std::string& kind : kinds) {
    if (std::ranges::count(kinds, kind) > 1)
      return Invalid("'%s' is named twice", kind);
    if (!Has(chain, kind)) {
      return Invalid("the cluster does not fence by '%s', only by %s", kind,
                     absl::StrJoin(chain, ", "));
    }
  }
  return OkStatus();
}

}  // namespace

StatusOr<Duration> ParseHeartbeatTimeout(const std::string& text) {
  ASSIGN_OR_RETURN(const Duration timeout, ParseTime(text));
  if (timeout >= kShortestTimeout && timeout <= kLongestTimeout) return timeout;
  return Invalid("%s must be from %s to %s", kTimeoutKey,
                 FormatTime(kShortestTimeout), FormatTime(kLongestTimeout));
}

StatusOr<Names> ParseNodeNames(const std::string& text) {
  if (text.empty()) return Names();
  Names names = absl::StrSplit(text, ',');
  for (const std::string& name : names) {
    RETURN_IF_ERROR(Annotate(CheckNodeName(name), "'" + name + "'"));
    if (std::ranges::count(names, name) > 1)
      return Invalid("'%s' is named twice", name);
  }
  return names;
}

Status SetServers(Registry& registry, uint32_t filesystem, const Names& servers,
                  const Names& voters) {
  const auto is_voter = [&](const std::string& name) {
    return Has(voters, name);
  };
  if (!servers.empty() && !voters.empty() &&
      std::ranges::none_of(servers, is_voter)) {
    return Invalid(
        "that would leave the filesystem with no server; include one of %s",
        absl::StrJoin(voters, ", "));
  }
  for (Registry::Filesystem& listed : *registry.mutable_filesystems()) {
    if (listed.id() != filesystem) continue;
    listed.mutable_servers()->Assign(servers.begin(), servers.end());
    return OkStatus();
  }
  return PosixError(ENOENT, "the cluster has no such filesystem");
}

Status AddQuorumDevice(Registry& registry, const Device& device, bool replace,
                       const Names& voters) {
  if (device.disks_size() % 2 == 0) {
    return Invalid(
        "coordinator disks are won by majority, so name an odd number");
  }
  if (device.nodes_size() == 1) {
    return Invalid(
        "a device that only one node is attached to has no vote; name two or "
        "more");
  }
  std::vector<Device> devices;
  if (!replace) devices = cms::DevicesOf(registry);
  for (const Registry::Disk& disk : device.disks()) {
    const auto has_it = [&](const Device& old) {
      return HasDisk(old, disk.uuid());
    };
    if (std::ranges::count(device.disks(), disk.uuid(), &Registry::Disk::uuid) >
        1) {
      return Invalid("%s is named twice", disk.last_path());
    }
    if (std::ranges::any_of(devices, has_it)) {
      return Invalid(
          "%s is a quorum device already; add --replace to start afresh",
          disk.last_path());
    }
  }
  devices.push_back(device);
  return SetDevices(registry, devices, voters,
                    devices.size() == 1
                        ? "check the names after --nodes"
                        : "add --replace to drop the present devices, or "
                          "attach each to fewer nodes with --nodes");
}

Status RemoveQuorumDevices(Registry& registry,
                           const std::vector<Registry::Disk>& disks,
                           const Names& voters) {
  const std::vector<Device> before = cms::DevicesOf(registry);
  std::vector<Device> devices = before;
  for (const Registry::Disk& disk : disks) {
    const auto by_uuid = [&](const Device& device) {
      return HasDisk(device, disk.uuid());
    };
    const bool known = std::ranges::any_of(before, by_uuid);
    const auto matches = [&](const Device& device) {
      return known ? by_uuid(device)
                   : std::ranges::count(device.disks(), disk.last_path(),
                                        &Registry::Disk::last_path) > 0;
    };
    if (std::ranges::none_of(before, matches)) {
      return Invalid("%s is not a quorum device; see covey quorum show",
                     disk.last_path());
    }
    std::erase_if(devices, matches);
  }
  return SetDevices(registry, devices, voters,
                    "use covey quorum add --replace to change devices");
}

bool UsesDisk(const Registry& registry, const std::string& uuid) {
  return std::ranges::count(registry.disks(), uuid, &Registry::Disk::uuid) >
             0 ||
         std::ranges::any_of(
             registry.quorum().devices(),
             [&](const Device& device) { return HasDisk(device, uuid); });
}

Status CheckMechanism(const std::string& kind, const std::string& node,
                      const Names& settings) {
  const Names known = fence::KnownMechanisms();
  if (!Has(known, kind)) {
    return Invalid("this release has no mechanism '%s'; choose from %s", kind,
                   absl::StrJoin(known, ", "));
  }
  if (!node.empty())
    return Invalid("'%s' is for all nodes alike; leave out --node", kind);
  // A setting may be a password, so it is not quoted.
  if (!settings.empty()) return Invalid("'%s' takes no settings", kind);
  return OkStatus();
}

Status AddMechanism(Registry& registry, bool reservable,
                    const std::string& kind) {
  RETURN_IF_ERROR(CheckMechanism(kind));
  if (Has(fence::ChainOf(registry, reservable), kind)) {
    return Invalid("the cluster fences by '%s' already", kind);
  }
  const Names known = fence::KnownMechanisms();
  const Names weaker(std::ranges::find(known, kind), known.end());
  auto chain = EntriesOf(registry, reservable);
  const auto place = std::ranges::find_if(
      chain, [&](const auto& entry) { return Has(weaker, entry.kind()); });
  chain.emplace(place)->set_kind(kind);
  SetChain(registry, chain);
  return OkStatus();
}

Status RemoveMechanisms(Registry& registry, bool reservable,
                        const Names& kinds) {
  RETURN_IF_ERROR(CheckInChain(registry, reservable, kinds));
  if (Has(kinds, kManual)) {
    return Invalid("'%s' is the last resort, and cannot be removed",
                   std::string(kManual));
  }
  auto chain = EntriesOf(registry, reservable);
  std::erase_if(chain,
                [&](const auto& entry) { return Has(kinds, entry.kind()); });
  SetChain(registry, chain);
  return OkStatus();
}

Status OrderMechanisms(Registry& registry, bool reservable,
                       const Names& kinds) {
  RETURN_IF_ERROR(CheckInChain(registry, reservable, kinds));
  if (Has(kinds, kManual) && kinds.back() != kManual) {
    return Invalid("'%s' is the last resort, and stays last",
                   std::string(kManual));
  }
  Names first = kinds;
  std::erase(first, kManual);
  std::multimap<ptrdiff_t, Registry::Mechanism> ranked;
  for (const auto& entry : EntriesOf(registry, reservable)) {
    ranked.emplace(std::ranges::find(first, entry.kind()) - first.begin(),
                   entry);
  }
  registry.mutable_fencing()->clear_chain();
  for (const auto& [rank, entry] : ranked)
    *registry.mutable_fencing()->add_chain() = entry;
  return OkStatus();
}

}  // namespace covey::node
