// How a tool gets past the reservation that a crashed cluster has left.
#pragma once

#include <optional>

#include "base/task.h"
#include "disk/disk.h"

namespace covey::offline {

// Whether any initiator has a key on the disk.
Task<StatusOr<bool>> HasKeys(disk::Disk& disk);
// EBUSY if so. The message continues a sentence about the disk.
Task<Status> CheckNoKeys(disk::Disk& disk);

// Does `work` with a key of its own beside the others, if the disk has any.
Task<Status> WithKey(Random& random, disk::Disk& disk, Task<Status> work);

// If the disk has keys, replaces them all with a new one, which holds the
// reservation and is returned, and waits out the writes of their owners.
// Requires: CheckNoHeartbeat has succeeded.
Task<StatusOr<std::optional<uint64_t>>> TakeOverKeys(Random& random,
                                                     disk::Disk& disk);

}  // namespace covey::offline
