#pragma once

#include "disk/block_device.h"

namespace covey::volume {

// The address space in which one filesystem lives. Its size is a whole number
// of blocks, which may grow, and every node maps it to the disks in the same
// way.
class Volume : public disk::BlockDevice {
 public:
  // Large allocations should start on a multiple of this, unless it is 0.
  virtual uint64_t stripe_bytes() const { return 0; }
};

}  // namespace covey::volume
