#pragma once

#include "disk/block_device.h"

namespace covey::volume {

// The address space in which one filesystem lives. Its size is a whole number
// of blocks, and every node maps it to the disks in the same way.
class Volume : public disk::BlockDevice {};

}  // namespace covey::volume
