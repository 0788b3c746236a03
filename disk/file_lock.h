// Advisory locks on bytes of files, which end when the description is closed.
#pragma once

#include <filesystem>
#include <string_view>

#include "base/range_set.h"
#include "base/status.h"
#include "base/unique_fd.h"

namespace covey::disk {

// `type` is F_RDLCK, F_WRLCK or F_UNLCK. Fails with EBUSY.
Status SetFileLock(int fd, Range bytes, int type);
// Whether another description holds a lock in `bytes`.
StatusOr<bool> IsFileLocked(int fd, Range bytes);

// An empty file that all processes of this host find by `name`, in
// $COVEY_RUN_DIR or else /run/covey. It is made at the first use.
class LockFile {
 public:
  explicit LockFile(std::string_view name);

  Status Set(Range bytes, int type);
  StatusOr<bool> IsLocked(Range bytes);

 private:
  Status Open();

  const std::filesystem::path path_;
  UniqueFd fd_;
};

}  // namespace covey::disk
