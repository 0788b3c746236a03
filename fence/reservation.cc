#include "fence/reservation.h"

#include <cerrno>

namespace covey::fence {
namespace {

bool IsSuspended(SharedDisk& disk) {
  return disk.login() != nullptr && disk.login()->suspended();
}

}  // namespace

std::string ReservationMechanism::Compare() const {
  return std::string(kKind) + (host_.home().reservations() == nullptr
                                   ? " (which its disk lacks)"
                                   : "");
}

Task<Status> ReservationMechanism::Join(uint32_t slot, bool alone) {
  const disk::Registry registry = registry_;
  for (const disk::Registry::Disk& listed : registry.disks()) {
    // A node need not see the disks of filesystems that it does not use.
    const StatusOr<SharedDisk*> opened = co_await host_.Open(listed);
    if (!opened.ok()) continue;
    SharedDisk& disk = **opened;
    if (disk.reservations() == nullptr) {
      co_return PosixError(ENOTSUP, disk.name() + " has no reservations");
    }
    const auto keys = std::make_shared<ScsiKeys>(*disk.reservations(),
                                                 KeyPrefixOf(registry), slot);
    const bool again = joined_.contains(listed.uuid());
    if (again && !IsSuspended(disk) &&
        (co_await keys->IsPresent()).value_or(false)) {
      continue;
    }
    Status status = co_await keys->Add();
    // Nobody else has drained what this node's earlier logins had queued.
    if (status.ok() && (alone || again)) status = co_await keys->Drain();
    CO_RETURN_IF_ERROR(Annotate(status, disk.name()));
    joined_[listed.uuid()] = {&disk, keys};
  }
  co_return OkStatus();
}

Task<Status> ReservationMechanism::Check() {
  for (const auto& [uuid, joined] : std::map(joined_)) {
    SharedDisk& disk = *joined.disk;
    const auto state = co_await disk.reservations()->Read();
    if (IsSuspended(disk) || (state.ok() && !state->holder)) {
      co_return PosixError(ENOLINK, disk.name() + " has lost this node's key");
    }
    CO_RETURN_IF_ERROR(Annotate(state.status(), disk.name()));
    if (!joined.keys->IsIn(*state)) {
      co_return PosixError(disk::kReservationConflict,
                           "its key has been removed from " + disk.name());
    }
  }
  co_return CheckAllJoined();
}

Task<StatusOr<Proof>> ReservationMechanism::Fence(const Victim& victim) {
  const bool left = victim.record.state() == SlotRecord::LEFT;
  Status status = CheckAllJoined();
  for (const auto& [uuid, joined] : std::map(joined_)) {
    status.Update(
        Annotate(co_await joined.keys->Eject(victim.slot, /*drain=*/!left),
                 joined.disk->name()));
  }
  CO_RETURN_IF_ERROR(status);
  co_return Proof{.how = "its key has been removed from every disk",
                  .stopped = !MayWrite(victim.record)};
}

// A node that was fenced while it was paused must find the disk reserved.
Task<Status> ReservationMechanism::Unjoin(bool last) {
  if (!last) co_return OkStatus();
  Status status;
  for (const auto& [uuid, joined] : std::exchange(joined_, {})) {
    status.Update(co_await joined.keys->Remove());
  }
  co_return status;
}

Task<StatusOr<bool>> ReservationMechanism::HasLostKey() {
  for (const auto& [uuid, joined] : std::map(joined_)) {
    CO_ASSIGN_OR_RETURN(const auto state,
                        co_await joined.disk->reservations()->Read());
    if (!joined.keys->IsIn(state)) co_return true;
  }
  co_return false;
}

Task<Status> ReservationMechanism::KeepOnly(Slots slots) {
  for (const auto& [uuid, joined] : std::map(joined_)) {
    CO_RETURN_IF_ERROR(co_await joined.keys->KeepOnly(slots));
  }
  co_return OkStatus();
}

Status ReservationMechanism::CheckAllJoined() const {
  for (const disk::Registry::Disk& listed : registry_.disks()) {
    if (!joined_.contains(listed.uuid())) {
      return PosixError(ENODEV, "this node cannot open " + listed.last_path());
    }
  }
  return OkStatus();
}

}  // namespace covey::fence
