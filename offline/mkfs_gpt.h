// The partition table that mkfs gives a whole disk.
#pragma once

#include <string>

#include "base/task.h"
#include "disk/disk.h"

namespace covey::offline {

// The partition: all but about a MiB at each end.
Range PartitionFor(uint64_t disk_bytes);

// Overwrites what lies outside the partition with a GPT and its backup.
Task<Status> WriteGpt(disk::Disk& disk, std::string name);

// Asks the kernel to show the new partition, if `path` is a device that can
// have any. Covey itself does not need that.
void AnnouncePartitions(const std::string& path);

}  // namespace covey::offline
