#pragma once

#include <sys/types.h>

#include <memory>

#include "base/status.h"

namespace covey::fuse {

// A child process that aborts a mount's connection if the daemon is killed.
//
// A thread that is notifying the kernel may sleep on a page that one of our own
// unanswered requests has locked. It then cannot exit, so /dev/fuse stays open,
// so the request never ends: the daemon and its callers would hang for ever.
class Watcher {
 public:
  // `device` is the mount's st_dev. The watcher acts when the calling thread
  // ends.
  static StatusOr<std::unique_ptr<Watcher>> Start(dev_t device);

  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;
  // Aborts the connection too, and waits for that.
  ~Watcher();

 private:
  explicit Watcher(pid_t child) : child_(child) {}

  const pid_t child_;
};

}  // namespace covey::fuse
