#include "volume/health.h"

#include <cerrno>

#include "disk/reservations.h"

namespace covey::volume {

Task<Status> Health::Judge(Faults faults) {
  if (Status error = ErrorOf(faults);
      ErrnoOf(error) == disk::kReservationConflict) {
    co_return error;
  }
  Accuse(faults);
  for (const auto& [uuid, why] : faults) {
    while (accused_.contains(uuid)) co_await changed_.Wait();
    if (dropped_.contains(uuid)) continue;
    co_return pardoned_.contains(uuid) ? PosixError(EAGAIN, MessageOf(why))
                                       : why;
  }
  co_return OkStatus();
}

void Health::Accuse(const Faults& faults) {
  bool news = false;
  for (const auto& fault : faults) {
    if (in_session_ && !dropped_.contains(fault.first) &&
        ErrnoOf(fault.second) != disk::kReservationConflict) {
      news |= accused_.insert(fault).second;
    }
  }
  if (news) changed_.NotifyAll();
}

void Health::set_in_session(bool in_session) {
  in_session_ = in_session;
  accused_.clear();
  pardoned_.clear();
  changed_.NotifyAll();
}

void Health::Acquit(const Faults& faults, bool try_again) {
  for (const auto& [uuid, why] : faults) {
    accused_.erase(uuid);
    pardoned_.erase(uuid);
    if (try_again) pardoned_.insert(uuid);
  }
  changed_.NotifyAll();
}

void Health::Convict(const Faults& faults) {
  for (const auto& fault : faults) {
    if (dropped_.insert(fault.first).second) unrecorded_.insert(fault);
  }
  Acquit(faults, /*try_again=*/true);
}

void Health::Presume(const Faults& faults) {
  if (faults.empty() && unrecorded_.empty()) return;
  for (const auto& [uuid, why] : std::exchange(unrecorded_, {}))
    dropped_.erase(uuid);
  Convict(faults);
}

void Health::Configure(const Registry& registry) {
  Uuids dropped;
  for (const Registry::Disk& disk : registry.disks()) {
    if (disk.state() != Registry::Disk::FAILED) continue;
    dropped.insert(disk.uuid());
    accused_.erase(disk.uuid());
    pardoned_.insert(disk.uuid());
  }
  std::erase_if(unrecorded_, [&](const auto& fault) {
    return dropped.contains(fault.first) ||
           FindUuid(registry.disks(), fault.first) == nullptr;
  });
  for (const auto& [uuid, why] : unrecorded_) dropped.insert(uuid);
  if (std::exchange(dropped_, dropped) != dropped) changed_.NotifyAll();
}

}  // namespace covey::volume
