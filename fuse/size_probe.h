#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>

#include "base/status.h"
#include "base/unique_fd.h"

namespace covey::fuse {

// Reads and refreshes the size that a mount's kernel believes a file to have.
//
// No notification sets the size. The kernel takes it from a GETATTR reply, but
// drops one that overlapped an invalidation or a write, and read() then meets a
// false end of file. So the daemon looks at the file through its own mount.
//
// Each call opens the mount for a moment, so that it is never kept busy. Calls
// send requests to the daemon, so they must not run on its loop. Thread-safe.
class SizeProbe {
 public:
  SizeProbe(std::string directory, dev_t device)
      : directory_(std::move(directory)), device_(device) {}

  // Whether this process has the right to (CAP_DAC_READ_SEARCH).
  Status Check() const;
  // Never sleeps on a page.
  StatusOr<uint64_t> Peek(uint64_t inode) const;
  // Has the kernel ask for the size, and returns what it believes afterwards.
  // On taking a new size it may sleep on a locked page beyond it.
  StatusOr<uint64_t> Refresh(uint64_t inode) const;

  // An ordinary lookup, which waits for tokens as any program's does.
  void LookUp(uint64_t directory, const std::string& name) const;

  // Whether a request from this thread is one of a probe's.
  static bool IsProbe(pid_t thread);

 private:
  StatusOr<UniqueFd> OpenRoot() const;
  StatusOr<uint64_t> Look(uint64_t inode, bool refresh) const;

  const std::string directory_;
  const dev_t device_;
};

}  // namespace covey::fuse
