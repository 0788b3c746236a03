#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <string>

#include "base/status.h"

namespace covey {

struct FileIdentity {
  dev_t device = 0;  // Of its filesystem.
  uint64_t inode = 0;
  bool is_directory = false;
};

// Asks a FUSE daemon nothing about the file itself, so it does not wait for one
// that is busy, or is the caller.
inline StatusOr<FileIdentity> Identify(const std::string& path) {
  struct statx info = {};
  if (statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO,
            &info) != 0) {
    return SystemError(path);
  }
  return FileIdentity{makedev(info.stx_dev_major, info.stx_dev_minor),
                      info.stx_ino, S_ISDIR(info.stx_mode)};
}

}  // namespace covey
