#include "fence/reservation.h"

#include <cerrno>

#include "base/has.h"

namespace covey::fence {

std::string ReservationMechanism::Compare() const {
  return std::string(kKind) + (host_.home().reservations() == nullptr
                                   ? " (which its disk lacks)"
                                   : "");
}

Task<Status> ReservationMechanism::Join(uint32_t slot, bool alone) {
  const disk::Registry registry = registry_;
  joined_ = InUse();
  for (const disk::Registry::Disk& listed : registry.disks()) {
    if (host_.IsDropped(listed.uuid())) continue;
    // A node need not see the disks of filesystems that it does not use.
    const StatusOr<SharedDisk*> opened = co_await host_.Open(listed);
    if (!opened.ok()) continue;
    SharedDisk& disk = **opened;
    if (disk.reservations() == nullptr) {
      co_return Blame(listed.uuid(), disk,
                      PosixError(ENOTSUP, "it has no reservations"));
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
    CO_RETURN_IF_ERROR(Blame(listed.uuid(), disk, status));
    joined_[listed.uuid()] = {&disk, keys};
  }
  co_return OkStatus();
}

Task<Status> ReservationMechanism::Check() {
  for (const auto& [uuid, joined] : InUse()) {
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
  for (const auto& [uuid, joined] : InUse()) {
    status.Update(
        Blame(uuid, *joined.disk,
              co_await joined.keys->Eject(victim.slot, /*drain=*/!left)));
  }
  CO_RETURN_IF_ERROR(status);
  co_return Proof{.how = "its key has been removed from every disk",
                  .stopped = !MayWrite(victim.record)};
}

// A node that was fenced while it was paused must find the disk reserved.
Task<Status> ReservationMechanism::Unjoin(bool last) {
  if (!last) co_return OkStatus();
  Status status;
  const std::map<std::string, Joined> in_use = InUse();
  joined_.clear();
  for (const auto& [uuid, joined] : in_use) {
    status.Update(co_await joined.keys->Remove());
  }
  co_return status;
}

Task<StatusOr<std::set<std::string>>> ReservationMechanism::FindLostKeys() {
  std::set<std::string> lost;
  for (const auto& [uuid, joined] : InUse()) {
    const auto state = co_await joined.disk->reservations()->Read();
    CO_RETURN_IF_ERROR(Blame(uuid, *joined.disk, state.status()));
    if (!joined.keys->IsIn(*state)) lost.insert(uuid);
  }
  co_return lost;
}

Task<Status> ReservationMechanism::SecureReturning(Slots slots) {
  const disk::Registry registry = registry_;
  const std::map<std::string, Joined> joined = InUse();
  for (const disk::Registry::Disk& listed : registry.disks()) {
    const auto it = joined.find(listed.uuid());
    if (listed.state() != disk::Registry::Disk::RETURNING || it == joined.end())
      continue;
    Status status = co_await it->second.keys->KeepOnly(slots);
    if (status.ok()) status = co_await it->second.keys->Drain();
    CO_RETURN_IF_ERROR(Blame(listed.uuid(), *it->second.disk, status));
  }
  co_return OkStatus();
}

std::map<std::string, ReservationMechanism::Joined>
ReservationMechanism::InUse() const {
  std::map<std::string, Joined> joined = joined_;
  std::erase_if(joined, [&](const auto& entry) {
    return host_.IsDropped(entry.first) ||
           !Has(registry_.disks(), entry.first, &disk::Registry::Disk::uuid);
  });
  return joined;
}

Task<Status> ReservationMechanism::KeepOnly(Slots slots) {
  for (const auto& [uuid, joined] : InUse()) {
    CO_RETURN_IF_ERROR(co_await joined.keys->KeepOnly(slots));
  }
  co_return OkStatus();
}

// A login that has broken may be back in a moment.
Status ReservationMechanism::Blame(const std::string& uuid, SharedDisk& disk,
                                   const Status& status) {
  Status named = Annotate(status, disk.name());
  if (!named.ok() && ErrnoOf(named) != EAGAIN && !IsSuspended(disk))
    host_.OnDiskFault(uuid, named);
  return named;
}

Status ReservationMechanism::CheckAllJoined() const {
  for (const disk::Registry::Disk& listed : registry_.disks()) {
    if (!joined_.contains(listed.uuid()) && !host_.IsDropped(listed.uuid())) {
      return PosixError(ENODEV, "this node cannot open " + listed.last_path());
    }
  }
  return OkStatus();
}

}  // namespace covey::fence
