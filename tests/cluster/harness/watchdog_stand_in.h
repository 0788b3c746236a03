#pragma once

#include <functional>
#include <mutex>
#include <optional>
#include <thread>

#include "base/runtime.h"
#include "tests/cluster/harness/files.h"

struct fuse;

namespace covey::testing {

// A file, served by FUSE, that behaves as Linux documents /dev/watchdog.
class WatchdogStandIn {
 public:
  // Makes the file. `reset` is called, on another thread, if it is not fed.
  WatchdogStandIn(const Path& path, std::function<void()> reset);
  ~WatchdogStandIn();

  bool running();
  int resets();

 private:
  friend struct WatchdogOperations;

  std::mutex mutex_;  // Guards the next four.
  Duration timeout_ = 60s;
  std::optional<Instant> deadline_;
  bool may_stop_ = false;
  int resets_ = 0;

  const Path path_;
  fuse* fuse_ = nullptr;
  std::jthread server_;
  std::jthread timer_;
};

}  // namespace covey::testing
