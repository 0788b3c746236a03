// Erases what makes a disk somebody's.
#pragma once

#include <set>

#include "base/task.h"
#include "disk/disk.h"

namespace covey::offline {

// Where the areas start that have a Covey label.
using Offsets = std::set<uint64_t>;

// Takes the disk's lock, and refuses it if it is in use, or holds something and
// there is no `force`. The error continues a sentence about the disk.
Task<StatusOr<Offsets>> CheckMayDestroy(Runtime runtime, disk::Disk& disk,
                                        bool force);

// Both are durable on return.
Task<Status> Zero(disk::BlockDevice& disk, std::vector<Range> ranges);
// Erases those labels, and then the signatures at both ends of the disk.
Task<Status> Wipe(disk::Disk& disk, const Offsets& labelled);

}  // namespace covey::offline
