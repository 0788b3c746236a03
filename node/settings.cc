#include "node/settings.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "base/has.h"
#include "base/refusal.h"
#include "base/units.h"
#include "cms/quorum.h"
#include "node/options.h"
#include "volume/layout.h"

namespace covey::node {
namespace {

using disk::Registry;
using Device = Registry::QuorumDevice;

constexpr Duration kShortestTimeout = 500ms;
constexpr Duration kLongestTimeout = 10min;

bool HasDisk(const Device& device, const std::string& uuid) {
  return Has(device.disks(), uuid, &Registry::Disk::uuid);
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
  auto* listed = volume::FindId(*registry.mutable_filesystems(), filesystem);
  if (listed == nullptr)
    return PosixError(ENOENT, "the cluster has no such filesystem");
  listed->mutable_servers()->Assign(servers.begin(), servers.end());
  return OkStatus();
}

Status AddQuorumDevice(Registry& registry, const Device& device, bool replace,
                       const Names& voters) {
  if (device.disks_size() % 2 == 0) {
    return Invalid("coordinators are won by majority, so name an odd number");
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
                   : Has(device.disks(), disk.last_path(),
                         &Registry::Disk::last_path);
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
  return Has(registry.disks(), uuid, &Registry::Disk::uuid) ||
         std::ranges::any_of(
             registry.quorum().devices(),
             [&](const Device& device) { return HasDisk(device, uuid); });
}

}  // namespace covey::node
