// Programs that must not notice what happens to the nodes around them.
#pragma once

#include <atomic>
#include <deque>
#include <future>

#include "tests/cluster/harness/files.h"

namespace covey::testing {

// One program on each mount. In every round it creates and renames a file,
// appends to a common log, counts under both kinds of lock and through a shared
// mapping, reads a file that it has unlinked, and tries the locks that the
// others hold all the time. Some rounds sync. An error ends a program, and the
// next call here throws it.
class Workload {
 public:
  // Makes `folder`, and returns once all are at work in it.
  explicit Workload(std::vector<Path> mounts, std::string folder = "work");
  // Without Finish, the test has failed, and this aborts all its mounts.
  ~Workload();

  // Returns once each has done a few more rounds.
  void AwaitProgress();
  void Finish();
  // Expects to find all that they did through `mount`, and each thing once.
  void ExpectAllOn(const Path& mount) const;

 private:
  struct Program {
    std::atomic<int64_t> rounds = 0;
    std::future<void> result;
  };

  void Run(int index);
  void ExpectFiles(const Path& folder) const;
  void ExpectLog(const Path& folder) const;

  const std::vector<Path> mounts_;
  const std::string folder_;
  std::atomic<size_t> ready_ = 0;  // Those that have taken their locks.
  std::atomic<bool> finishing_ = false;
  std::deque<Program> programs_;
};

// Each returns 0 or the errno. `command` is one of fcntl's for locks, and a
// `length` of 0 has no end.
int LockRange(const File& file, int command, int16_t type, off_t start = 0,
              off_t length = 0);
int Flock(const File& file, int operation);

// The number at the start of a file, which is 0 while that is empty.
int64_t ReadCounter(const File& file);
void WriteCounter(const File& file, int64_t value);

}  // namespace covey::testing
