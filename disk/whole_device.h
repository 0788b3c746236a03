#pragma once

#include <span>

#include "disk/device_stack.h"

namespace covey::disk {

// A descriptor that takes the reservation commands of the disk which is the
// first of `layers`. For a partition, as PARTLABEL names, that is its device,
// provided that mkfs has made the partition and it is alone there. It is not
// valid where a reservation would fence the other users of a device.
// Fails if the partition table cannot be read.
StatusOr<UniqueFd> OpenWholeDevice(std::span<const Layer> layers, int access,
                                   const DiskInfo& info);

}  // namespace covey::disk
