// Makes and edits partition tables. An edit that is cut short leaves a table
// that other tools can read, and is finished by making it again.
#pragma once

#include <string>

#include "base/task.h"
#include "disk/disk.h"

namespace covey::offline {

// Where mkfs puts its partition on a whole disk of that size.
Range PartitionFor(uint64_t disk_bytes);

// Writes a GPT with that one partition, durably.
Task<Status> WriteGpt(disk::Disk& disk, std::string name);
// Makes the partition that starts at `area` reach the end of the disk, and
// returns where it is then. It stays as it is unless it is the only one.
Task<StatusOr<Range>> ExtendPartition(disk::Disk& disk, Range area);
// Gives the disk a new MBR signature, or new GUIDs for its GPT and for each
// partition. Fails with ENODATA if it has neither kind of table.
Task<Status> ResignTable(Random& random, disk::Disk& disk);

// Asks the kernel to read a block device's table again. It may refuse.
void AnnouncePartitions(const std::string& path);

}  // namespace covey::offline
