#pragma once

#include <string>
#include <vector>

namespace covey::fuse {

// What the kernel is told of a mount.
struct KernelOptions {
  std::string directory;           // Absolute.
  std::string source;              // What the mount table shows, if it can.
  std::vector<std::string> flags;  // "ro", "nosuid", ...
};

}  // namespace covey::fuse
