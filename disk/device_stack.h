// What the kernel knows of a disk, and of the devices and files beneath it.
#pragma once

#include <string>
#include <vector>

#include "base/unique_fd.h"
#include "disk/disk.h"

namespace covey::disk {

constexpr size_t kMostIdBytes = 255;

// The whole disk of a partition, or the file of a loop device.
struct Layer {
  UniqueFd fd;
  uint64_t offset_bytes = 0;  // Where in it the disk starts.
};

// Opens all that lies beneath `fd`, with the `access` of open(2), and records
// in `info` what it learns.
std::vector<Layer> OpenLayers(int fd, int access, DiskInfo& info);

// What a partition, the kernel's or the device mapper's, is a part of. It is
// not valid unless the partition is number 1, and that can be opened.
UniqueFd OpenDeviceOfFirstPartition(int fd, int access);

// The identifier in a whole disk's folder in sysfs. See DiskInfo::device_id.
std::string ReadDeviceId(const std::string& folder);

// Whether a block device is the device mapper's.
bool IsMapped(int fd);

// Fails with EBUSY if the kernel holds a loop device, other than `own_fd`, that
// is attached to `file_fd`.
Status CheckLoopsIdle(int file_fd, int own_fd);

}  // namespace covey::disk
