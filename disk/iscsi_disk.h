#pragma once

#include "disk/disk.h"

namespace covey::disk {

// OpenDisk for a URL. Errors continue a sentence that starts with it.
StatusOr<std::unique_ptr<Disk>> OpenIscsiDisk(EventLoop& loop,
                                              const std::string& path,
                                              const DiskOptions& options);

}  // namespace covey::disk
