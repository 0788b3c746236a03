#pragma once

#include "disk/disk.h"

namespace covey::disk {

// Disk::Probe for an image or a block device that is open as `fd`.
StatusOr<Contents> ProbeFile(int fd, Range bytes, uint32_t table_sector_bytes);

}  // namespace covey::disk
