// Proof that no node uses a disk, for tools that need it to themselves.
#pragma once

#include "base/task.h"
#include "disk/disk.h"
#include "disk/label.h"

namespace covey::offline {

// A running node must advance its slot's heartbeat well within this time.
constexpr Duration kHeartbeatWatch = 3s;

// Locks `bytes` against every other user on this host. Gives a process that is
// just exiting a moment to let go, and then fails with EBUSY.
Task<Status> LockOutOthers(Runtime runtime, disk::Disk& disk, Range bytes,
                           disk::LockMode mode);

// Fails with EBUSY if a node's heartbeat moves. Takes kHeartbeatWatch if a slot
// says that its node runs, as it does after a crash.
// Requires: LockOutOthers has succeeded.
Task<Status> CheckNoHeartbeat(Runtime runtime, disk::Disk& disk,
                              disk::FoundLabel found);

}  // namespace covey::offline
