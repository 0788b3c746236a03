#pragma once

#include "disk/disk.h"

namespace covey::disk {

// As OpenDisk, for an image file or a block device. Errors continue a sentence.
StatusOr<std::unique_ptr<Disk>> OpenLocalDisk(EventLoop& loop,
                                              const std::string& path,
                                              const DiskOptions& options);

}  // namespace covey::disk
