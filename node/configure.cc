#include "node/configure.h"

#include <algorithm>
#include <cerrno>
#include <thread>

#include "fence/chain.h"
#include "fence/reservation.h"
#include "node/survey.h"
#include "offline/open_disk_idle.h"

namespace covey::node {
namespace {

using disk::Registry;
using Edit = std::function<Status(Configuration&)>;

constexpr int kMostAttempts = 20;
constexpr Duration kBackOff = 50ms;

// The disk has the registry's latest generation, which a report may lack.
StatusOr<Configuration> Read(EventLoop& loop, RealSite& site,
                             const cms::View& view) {
  Configuration configuration = {.reservable =
                                     site.home().reservations() != nullptr};
  ASSIGN_OR_RETURN(configuration.registry,
                   loop.RunUntilDone(site.home().ReadRegistry()));
  for (const auto& voter : view.voters())
    configuration.voters.push_back(voter.name());
  return configuration;
}

Task<Status> CheckReservable(RealSite& site, Registry registry) {
  for (const Registry::Disk& listed : registry.disks()) {
    if (site.IsDropped(listed.uuid())) continue;
    CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await site.Find(listed));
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
    if (site.IsDropped(listed.uuid())) continue;
    CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await site.Find(listed));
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
  RETURN_IF_ERROR(volume::CheckSuccessor(old.registry, next.registry));
  if (Reserves(next) && !Reserves(old)) {
    RETURN_IF_ERROR(loop.RunUntilDone(CheckReservable(site, old.registry)));
  }
  RETURN_IF_ERROR(
      loop.RunUntilDone(site.home().WriteRegistry(next.registry)).status());
  if (Reserves(next) || !Reserves(old)) return OkStatus();
  return loop.RunUntilDone(ReleaseReservations(site, old.registry));
}

Status ConfigureOnce(Remote& remote, const Edit& edit) {
  const StatusOr<proto::Report> report = remote.Connect();
  if (!report.ok()) {
    ASSIGN_OR_RETURN(const auto site, OpenIdleDisks(remote, report.status()));
    return ConfigureOffline(remote.loop(), *site, edit);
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

}  // namespace

bool Reserves(const Configuration& configuration) {
  return fence::Reserves(configuration.registry, configuration.reservable);
}

StatusOr<std::unique_ptr<RealSite>> OpenIdleDisks(Remote& remote,
                                                  const Status& no_answer) {
  auto site = remote.OpenDisks(offline::Access::kExclusive);
  // If the disk is in use, what matters is why no member answered.
  if (ErrnoOf(site.status()) == EBUSY && ErrnoOf(no_answer) != ENOTCONN)
    return no_answer;
  return site;
}

Status Configure(Remote& remote, const Edit& edit) {
  Status status;
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    status = ConfigureOnce(remote, edit);
    if (ErrnoOf(status) != ESTALE) break;
    std::this_thread::sleep_for(attempt * kBackOff);
    if (remote.paths().copies.empty()) remote.Refresh();
  }
  return status;
}

Task<Status> CheckClusterIsIdle(EventLoop& loop, RealSite::Paths paths) {
  // Looking alone would take a copy for the disk itself.
  if (const auto seen = LookAt(paths.disk, paths.initiator);
      seen.ok() && IsProvenCopy(paths, *seen)) {
    co_return OkStatus();
  }
  const auto opened =
      co_await RealSite::Open(loop, paths, offline::Access::kInspect);
  if (!opened.ok())
    co_return OkStatus();  // It leads to no cluster, or is a copy.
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
