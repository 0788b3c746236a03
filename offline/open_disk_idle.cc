#include "offline/open_disk_idle.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/refusal.h"
#include "disk/slots.h"
#include "disk/window.h"

namespace covey::offline {
namespace {

using disk::SlotRecord;

constexpr Duration kLockPatience = 1s;
constexpr Duration kPollInterval = 50ms;

bool IsRunning(const SlotRecord& record) {
  return record.state() == SlotRecord::RUNNING;
}

Status LockAlone(disk::Disk& disk, Range bytes, disk::LockMode mode) {
  // A shared lock, which is all that a read-only disk can take, would not
  // notice the shared locks of others.
  ASSIGN_OR_RETURN(const bool locked, disk.IsLocked(bytes));
  return locked ? PosixError(EBUSY) : disk.TryLock(bytes, mode);
}

}  // namespace

Task<Status> LockOutOthers(Runtime runtime, disk::Disk& disk, Range bytes,
                           disk::LockMode mode) {
  const Instant limit = runtime.clock.Now() + kLockPatience;
  while (runtime.clock.Now() < limit) {
    const Status locked = LockAlone(disk, bytes, mode);
    if (ErrnoOf(locked) != EBUSY) co_return locked;
    co_await Sleep(runtime.executor, kPollInterval);
  }
  co_return PosixError(EBUSY,
                       "is in use by a Covey node or another program on this "
                       "host; unmount it or stop that first");
}

Task<Status> CheckNoHeartbeat(Runtime runtime, disk::Disk& disk,
                              disk::FoundLabel found) {
  disk::Window area(disk, found.area);
  disk::SlotTable slots(runtime, area, found.label);
  CO_ASSIGN_OR_RETURN(const auto before, co_await slots.ReadAll());
  if (std::ranges::none_of(before, IsRunning)) co_return OkStatus();

  const Instant limit = runtime.clock.Now() + kHeartbeatWatch;
  while (runtime.clock.Now() < limit) {
    co_await Sleep(runtime.executor, kPollInterval);
    CO_ASSIGN_OR_RETURN(const auto now, co_await slots.ReadAll());
    for (size_t slot = 0; slot < now.size(); slot++) {
      if (!IsRunning(now[slot]) ||
          (slot < before.size() &&
           before[slot].SerializeAsString() == now[slot].SerializeAsString())) {
        continue;
      }
      co_return Refusal(EBUSY,
                        "is in use by node '%s' on host '%s'; "
                        "unmount it there first",
                        Printable(now[slot].name()),
                        Printable(now[slot].hostname()));
    }
  }
  co_return OkStatus();
}

}  // namespace covey::offline
