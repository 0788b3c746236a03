#pragma once

#include "base/runtime.h"

namespace covey::node {

// Gives freed memory back to the kernel when the process falls idle. The heap
// would otherwise stay as large as in its busiest moment.
class HeapTrimmer {
 public:
  explicit HeapTrimmer(Executor& executor) : timer_(executor) { Check(); }

 private:
  void Check();

  Timer timer_;
  // Of the process's CPU time.
  Duration at_last_check_ = {};
  Duration at_last_trim_ = {};
};

}  // namespace covey::node
