// What has become of the thread behind a request.
#pragma once

#include <sys/types.h>

#include "base/runtime.h"

namespace covey::fuse {

// Whether a signal is pending that will end it.
bool IsBeingKilled(pid_t thread);

// For a read-ahead that waits for the HSM. The kernel never interrupts one, so
// its locked pages would keep writers and umount waiting, beyond the reach of
// any signal.
class OrphanWatch {
 public:
  // Calls `on_ended`, which may destroy this, soon after `thread` has ended.
  // Never for 0, which is a thread in another PID namespace.
  OrphanWatch(Executor& executor, pid_t thread, Callback on_ended);

 private:
  void LookLater(Callback on_ended);

  const pid_t thread_;
  Timer timer_;
};

}  // namespace covey::fuse
