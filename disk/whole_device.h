#pragma once

#include "base/unique_fd.h"
#include "disk/disk.h"

namespace covey::disk {

// Another descriptor for the disk that is open as `fd`. For a partition, as
// PARTLABEL names, it is for the device, provided that mkfs has made the
// partition and it is alone there. Otherwise it is not valid: to reserve that
// device would fence its other users.
UniqueFd OpenWholeDevice(int fd, int access, const DiskInfo& info);

}  // namespace covey::disk
