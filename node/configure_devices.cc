// The changes of configuration that add or drop a disk or a coordinator.
#include <algorithm>
#include <cerrno>

#include "base/deadline.h"
#include "base/has.h"
#include "fence/coordinators.h"
#include "fence/equipment.h"
#include "fence/script.h"
#include "node/configure.h"
#include "node/kinship.h"

namespace covey::node {
namespace {

using disk::Registry;

constexpr Duration kCoordinatorPatience = 10s;

// With its UUID only if it has a label of this cluster.
Registry::Disk Identify(Remote& remote, const Registry& registry,
                        const std::string& path) {
  Registry::Disk disk;
  disk.set_kind(fence::KindOf(path));
  disk.set_last_path(fence::IsDisk(disk) ? offline::PathHint(path) : path);
  if (!fence::IsDisk(disk)) return disk;
  const StatusOr<Sighting> seen = LookAt(path, remote.paths().initiator);
  if (seen.ok() && seen->label.cluster_uuid() == registry.cluster_uuid()) {
    disk.set_uuid(seen->label.disk_uuid());
  }
  return disk;
}

// Requires it to answer. A service's UUID is one that only this cluster can
// work out, and the same by whichever address.
Task<Status> Introduce(EventLoop& loop, const Registry& registry,
                       Registry::Disk& coordinator) {
  const auto equipment = fence::NewRealEquipment(loop);
  const std::string& url = coordinator.last_path();
  const std::string place = url.substr(url.find("//") + 2);
  if (coordinator.kind() == Registry::Disk::SCRIPT) {
    if (!place.starts_with('/')) {
      co_return PosixError(EINVAL, "write it as script:///the/whole/path");
    }
    CO_RETURN_IF_ERROR(CheckNotOnMount(place));
    coordinator.set_uuid(url);
    fence::ScriptKeys keys(*equipment, url, registry.cluster_uuid(), 0);
    co_return (co_await keys.IsPresent()).status();
  }
  CO_RETURN_IF_ERROR(rpc::SplitHostPort(place).status());
  fence::ServiceKeys keys(loop, *equipment, coordinator, 0);
  CO_ASSIGN_OR_RETURN(
      const std::string identity,
      co_await Within<StatusOr<std::string>>(
          loop, kCoordinatorPatience, keys.Identify(), fence::Unanswered()));
  coordinator.set_uuid(
      rpc::Fingerprint(registry.authority().key_pem() + identity));
  co_return OkStatus();
}

Task<Status> CheckScsi2(EventLoop& loop, std::string path,
                        std::string initiator) {
  CO_ASSIGN_OR_RETURN(const auto disk,
                      disk::OpenDisk(loop, path, {.initiator = initiator}));
  const auto refuse = [&](const std::string& why) {
    return disk::AboutDisk(path, PosixError(ENOTSUP, why));
  };
  if (disk->unit_lock() == nullptr) {
    co_return refuse("is no whole SCSI disk with one path, as scsi2 needs");
  }
  if (disk->reservations() != nullptr) {
    CO_ASSIGN_OR_RETURN(const auto state,
                        co_await disk->reservations()->Read());
    if (!state.keys.empty()) {
      co_return refuse("has SCSI-3 keys, which rule out scsi2");
    }
  }
  Status status = co_await disk->unit_lock()->Reserve();
  status.Update(co_await disk->unit_lock()->Release());
  co_return status.ok() ? status
                        : refuse("refuses RESERVE: " + MessageOf(status));
}

// A disk that is new to the cluster has no UUID yet.
StatusOr<Registry::QuorumDevice> Plan(Remote& remote, const Registry& registry,
                                      const NewQuorumDevice& device) {
  EventLoop& loop = remote.loop();
  Registry::QuorumDevice planned;
  planned.mutable_nodes()->Add(device.nodes.begin(), device.nodes.end());
  size_t services = 0;
  for (const std::string& path : device.paths) {
    Registry::Disk& disk = *planned.add_disks() =
        Identify(remote, registry, path);
    if (disk.kind() == Registry::Disk::SERVICE) {
      disk.set_secret(device.secrets.at(services++ % device.secrets.size()));
    }
    if (!fence::IsDisk(disk)) {
      RETURN_IF_ERROR(
          Annotate(loop.RunUntilDone(Introduce(loop, registry, disk)), path));
    } else if (device.scsi2) {
      if (Has(registry.disks(), disk.uuid(), &Registry::Disk::uuid)) {
        return disk::AboutDisk(
            path, PosixError(EINVAL, "holds data, which scsi2 would block"));
      }
      RETURN_IF_ERROR(
          loop.RunUntilDone(CheckScsi2(loop, path, remote.paths().initiator)));
      disk.set_kind(Registry::Disk::SCSI2);
    }
  }
  return planned;
}

}  // namespace

Status AddQuorumDisks(Remote& remote, const NewQuorumDevice& device) {
  return Configure(remote, [&](Configuration& next) -> Status {
    if (device.only_if_default && next.registry.has_quorum()) {
      return PosixError(EEXIST,
                        "the cluster has chosen its quorum devices; change "
                        "them with covey quorum add --scsi2");
    }
    ASSIGN_OR_RETURN(Registry::QuorumDevice added,
                     Plan(remote, next.registry, device));
    // A rehearsal, so that no disk is labelled for a change that is refused.
    Registry rehearsed = next.registry;
    Registry::QuorumDevice planned = added;
    for (Registry::Disk& disk : *planned.mutable_disks()) {
      if (disk.uuid().empty()) disk.set_uuid(disk.last_path());
    }
    RETURN_IF_ERROR(
        AddQuorumDevice(rehearsed, planned, device.replace, next.voters));

    for (int i = 0; i < added.disks_size(); i++) {
      Registry::Disk& disk = *added.mutable_disks(i);
      if (!fence::IsDisk(disk)) continue;
      // Two paths may lead to one disk, which has been labelled by now.
      disk.set_uuid(Identify(remote, next.registry, device.paths[i]).uuid());
      if (!disk.uuid().empty()) continue;
      ASSIGN_OR_RETURN(const offline::MkfsResult made,
                       FormatDisks(remote, next.registry,
                                   {.paths = {device.paths[i]},
                                    .name = next.registry.cluster_name(),
                                    .force = device.force,
                                    .quorum_only = true}));
      disk.set_uuid(made.disks[0].label.disk_uuid());
    }
    return AddQuorumDevice(next.registry, added, device.replace, next.voters);
  });
}

Status RemoveQuorumDisks(Remote& remote,
                         const std::vector<std::string>& paths) {
  return Configure(remote, [&](Configuration& next) {
    std::vector<Registry::Disk> disks;
    disks.reserve(paths.size());
    for (const std::string& path : paths)
      disks.push_back(Identify(remote, next.registry, path));
    return RemoveQuorumDevices(next.registry, disks, next.voters);
  });
}

StatusOr<offline::MkfsResult> FormatDisks(Remote& remote,
                                          const Registry& registry,
                                          offline::MkfsOptions options) {
  EventLoop& loop = remote.loop();
  options.initiator = remote.paths().initiator;
  options.cluster = registry;
  if (options.force) {
    for (const std::string& path : options.paths) {
      RETURN_IF_ERROR(loop.RunUntilDone(CheckClusterIsIdle(
          loop, {.disk = path, .initiator = options.initiator})));
    }
  }
  return loop.RunUntilDone(offline::Mkfs(loop, std::move(options)));
}

StatusOr<offline::MkfsResult> AddNewDisks(Remote& remote,
                                          offline::MkfsOptions options,
                                          const DiskUse& use) {
  const auto add = [&](Registry& registry, const offline::MkfsResult& made) {
    RETURN_IF_ERROR(offline::AddToRegistry(registry, options, made));
    std::vector<std::string> uuids;
    uuids.reserve(made.disks.size());
    for (const auto& disk : made.disks) uuids.push_back(disk.label.disk_uuid());
    return use ? use(registry, uuids) : OkStatus();
  };
  std::optional<offline::MkfsResult> made;
  Status status = Configure(remote, [&](Configuration& next) -> Status {
    if (made) return add(next.registry, *made);
    for (const std::string& path : options.paths) {
      ASSIGN_OR_RETURN(const Kinship kin,
                       KinshipOf(remote, next.registry, path));

      if (kin.kind == Kinship::kMember) {
        return disk::AboutDisk(
            path, PosixError(EEXIST, "is a disk of that cluster already"));
      }
    }
    options.needs_reservations = Reserves(next);
    options.rehearse = true;
    ASSIGN_OR_RETURN(const offline::MkfsResult planned,
                     FormatDisks(remote, next.registry, options));
    Registry rehearsed = next.registry;
    RETURN_IF_ERROR(add(rehearsed, planned));
    options.rehearse = false;
    ASSIGN_OR_RETURN(made, FormatDisks(remote, next.registry, options));
    return add(next.registry, *made);
  });
  if (status.ok()) return *std::move(made);
  if (!made) return status;
  return PosixError(ErrnoOf(status),
                    MessageOf(status) +
                        "; the disk has been formatted, so if covey disk list "
                        "lacks it, try again with --force");
}

}  // namespace covey::node
