// Code that has to run in another process: as another user, as another owner of
// locks, or to be sent a signal.
#pragma once

#include <functional>

#include "tests/cluster/harness/process.h"

namespace covey::testing {

// A fork of this process, which shares its open descriptions while it lives.
class Child {
 public:
  // Its exit code if `work` throws.
  static constexpr int kThrew = 127;

  // Exits with what `work` returns. Assertions in `work` would be lost.
  explicit Child(const std::function<int()>& work);

  pid_t pid() const { return pid_; }
  void Signal(int signal) const { handle_.Signal(signal); }
  bool EndsWithin(Duration limit) const { return handle_.EndsWithin(limit); }
  // The exit code, or 128 plus the signal that ended it. Once at most.
  int Wait() const;

 private:
  pid_t pid_;
  ProcessHandle handle_;
};

// Someone with no privileges and a single group.
struct User {
  uid_t uid = 0;
  gid_t gid = 0;
};

// Makes a system call as `user`. Returns 0 or its errno.
int ErrnoAs(User user, const std::function<int64_t()>& call);

}  // namespace covey::testing
