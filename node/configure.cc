#include "node/configure.h"

#include <algorithm>
#include <cerrno>

#include "fence/manager.h"
#include "node/survey.h"
#include "offline/open_disk_idle.h"

namespace covey::node {
namespace {

using disk::Registry;
using Edit = std::function<Status(Configuration&)>;

constexpr int kMostAttempts = 10;

// The disk has the registry's latest generation, which a report may lack.
StatusOr<Configuration> Read(EventLoop& loop, RealSite& site,
                             const cms::View& view) {
  Configuration configuration = {.reservable =
                                     site.home().reservations() != nullptr};
  ASSIGN_OR_RETURN(configuration.registry,
                   loop.RunUntilDone(site.ReadRegistry()));
  for (const auto& voter : view.voters())
    configuration.voters.push_back(voter.name());
  return configuration;
}

bool Reserves(const Configuration& configuration) {
  return std::ranges::count(
             fence::ChainOf(configuration.registry, configuration.reservable),
             fence::ReservationMechanism::kKind) > 0;
}

Task<Status> CheckReservable(RealSite& site, Registry registry) {
  for (const Registry::Disk& listed : registry.disks()) {
    CO_ASSIGN_OR_RETURN(LabelledDisk * disk, co_await site.Find(listed));
    if (disk->reservations() == nullptr) {
      co_return PosixError(ENOTSUP, disk->name() +
                                        " has no reservations; they need a "
                                        "whole SCSI, iSCSI or NVMe disk");
    }
  }
  co_return OkStatus();
}

// Opening a disk for itself has left this command's key the only one on it.
Task<Status> ReleaseReservations(RealSite& site, Registry registry) {
  for (const Registry::Disk& listed : registry.disks()) {
    CO_ASSIGN_OR_RETURN(LabelledDisk * disk, co_await site.Find(listed));
    if (disk->reservations() == nullptr) continue;
    CO_ASSIGN_OR_RETURN(const auto state,
                        co_await disk->reservations()->Read());
    if (state.keys.empty()) continue;
    CO_RETURN_IF_ERROR(
        Annotate(co_await disk->reservations()->Unregister(state.keys.front()),
                 disk->name()));
  }
  co_return OkStatus();
}

Status ConfigureOffline(EventLoop& loop, RealSite& site, const Edit& edit) {
  ASSIGN_OR_RETURN(const cms::View view, loop.RunUntilDone(ReadView(site)));
  ASSIGN_OR_RETURN(Configuration next, Read(loop, site, view));
  const Configuration old = next;
  // Nodes that do not reserve could not write past this command's key, whatever
  // becomes of the edit.
  if (!Reserves(old) && old.reservable) {
    RETURN_IF_ERROR(loop.RunUntilDone(ReleaseReservations(site, old.registry)));
  }
  RETURN_IF_ERROR(edit(next));
  if (Reserves(next) && !Reserves(old)) {
    RETURN_IF_ERROR(loop.RunUntilDone(CheckReservable(site, old.registry)));
  }
  RETURN_IF_ERROR(
      loop.RunUntilDone(site.WriteRegistry(next.registry)).status());
  if (Reserves(next) || !Reserves(old)) return OkStatus();
  return loop.RunUntilDone(ReleaseReservations(site, old.registry));
}

Status ConfigureOnce(Remote& remote, const Edit& edit) {
  const StatusOr<proto::Report> report = remote.Connect();
  if (!report.ok()) {
    const auto site = remote.OpenDisks(offline::Access::kExclusive);
    if (site.ok()) return ConfigureOffline(remote.loop(), **site, edit);
    // The disk is in use, so what matters is why no member answered.
    const bool unheard =
        ErrnoOf(site.status()) == EBUSY && ErrnoOf(report.status()) != ENOTCONN;
    return unheard ? report.status() : site.status();
  }
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  ASSIGN_OR_RETURN(Configuration next,
                   Read(remote.loop(), *site, report->view()));
  RETURN_IF_ERROR(edit(next));
  proto::Command command;
  *command.mutable_configure() = std::move(next.registry);
  command.mutable_configure()->clear_authority();
  return remote.Ask(command).status();
}

// None if the disk has no label, or cannot be read.
std::optional<disk::Label> LabelOf(Remote& remote, const std::string& path) {
  const auto opened = remote.loop().RunUntilDone(
      offline::OpenFormattedDisk(remote.loop(), path, offline::Access::kInspect,
                                 remote.paths().initiator));
  return opened.ok() ? std::optional(opened->label) : std::nullopt;
}

// With its UUID only if it has a label of this cluster.
Registry::Disk Identify(Remote& remote, const Registry& registry,
                        const std::string& path) {
  Registry::Disk disk;
  disk.set_last_path(offline::PathHint(path));
  const std::optional<disk::Label> label = LabelOf(remote, path);
  if (label && label->cluster_uuid() == registry.cluster_uuid())
    disk.set_uuid(label->disk_uuid());
  return disk;
}

StatusOr<offline::MkfsResult> Format(Remote& remote, const Registry& registry,
                                     offline::MkfsOptions options) {
  EventLoop& loop = remote.loop();
  options.initiator = remote.paths().initiator;
  options.cluster = registry;
  if (options.force) {
    RETURN_IF_ERROR(loop.RunUntilDone(CheckClusterIsIdle(
        loop, {.disk = options.path, .initiator = options.initiator})));
  }
  return loop.RunUntilDone(offline::Mkfs(loop, std::move(options)));
}

}  // namespace

Status Configure(Remote& remote, const Edit& edit) {
  Status status;
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    status = ConfigureOnce(remote, edit);
    if (ErrnoOf(status) != ESTALE) break;
  }
  return status;
}

Status AddQuorumDisks(Remote& remote, const NewQuorumDevice& device) {
  return Configure(remote, [&](Configuration& next) -> Status {
    Registry::QuorumDevice added;
    added.mutable_nodes()->Add(device.nodes.begin(), device.nodes.end());
    for (const std::string& path : device.paths) {
      *added.add_disks() = Identify(remote, next.registry, path);
    }
    // A rehearsal, so that no disk is labelled for a change that is refused.
    Registry rehearsed = next.registry;
    Registry::QuorumDevice planned = added;
    for (Registry::Disk& disk : *planned.mutable_disks()) {
      if (disk.uuid().empty()) disk.set_uuid(disk.last_path());
    }
    RETURN_IF_ERROR(
        AddQuorumDevice(rehearsed, planned, device.replace, next.voters));

    for (int i = 0; i < added.disks_size(); i++) {
      // Two paths may lead to one disk, which has been labelled by now.
      Registry::Disk& disk = *added.mutable_disks(i) =
          Identify(remote, next.registry, device.paths[i]);
      if (!disk.uuid().empty()) continue;
      ASSIGN_OR_RETURN(const offline::MkfsResult made,
                       Format(remote, next.registry,
                              {.path = device.paths[i],
                               .name = next.registry.cluster_name(),
                               .force = device.force}));
      disk.set_uuid(made.label.disk_uuid());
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

StatusOr<offline::MkfsResult> AddFilesystemDisk(Remote& remote,
                                                offline::MkfsOptions options) {
  std::optional<offline::MkfsResult> made;
  Status status = Configure(remote, [&](Configuration& next) -> Status {
    if (!made) {
      if (UsesDisk(next.registry,
                   Identify(remote, next.registry, options.path).uuid())) {
        return disk::AboutDisk(
            options.path,
            PosixError(EEXIST, "is a disk of that cluster already"));
      }
      options.needs_reservations = Reserves(next);
      ASSIGN_OR_RETURN(made, Format(remote, next.registry, options));
    }
    return offline::AddFilesystem(next.registry, options, *made);
  });
  if (status.ok()) return *std::move(made);
  if (!made) return status;
  return PosixError(ErrnoOf(status),
                    MessageOf(status) +
                        "; the disk has been formatted, so if covey disk list "
                        "lacks it, try again with --force");
}

Task<Status> CheckClusterIsIdle(EventLoop& loop, RealSite::Paths paths) {
  const auto opened =
      co_await RealSite::Open(loop, paths, offline::Access::kInspect);
  if (!opened.ok()) co_return OkStatus();  // It leads to no cluster.
  RealSite& site = **opened;
  const offline::OpenedDisk& first = site.first_disk();
  if (&site.named_disk() == &first ||
      !UsesDisk(site.registry(), site.named_disk().label.disk_uuid())) {
    co_return OkStatus();
  }
  co_return disk::AboutDisk(
      paths.disk,
      co_await offline::CheckNoHeartbeat(loop.runtime(), *first.disk,
                                         {first.label, first.area->bytes()}));
}

}  // namespace covey::node
