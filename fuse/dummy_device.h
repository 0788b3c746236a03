#pragma once

#include <string>

#include "base/status.h"
#include "base/unique_fd.h"

namespace covey::fuse {

// An empty loop device, which vanishes when its last user closes it.
//
// The kernel tells a FUSE daemon of umount and syncfs, and waits for it, only
// if the mount is of type fuseblk. That needs a block device to itself, which a
// shared disk cannot be.
struct DummyDevice {
  static StatusOr<DummyDevice> Create();

  UniqueFd fd;
  std::string path;
};

}  // namespace covey::fuse
