#pragma once

#include "absl/functional/any_invocable.h"
#include "base/shared_mutex.h"
#include "base/status.h"

namespace covey {

// Work such as a flush, of which one run serves all who asked before it began.
class SharedCall {
 public:
  explicit SharedCall(absl::AnyInvocable<Task<Status>()> work)
      : work_(std::move(work)) {}

  // The result of a run that begins after this call.
  Task<Status> Run() {
    const uint64_t wanted = begun_ + 1;
    const SharedMutex::Lock lock(running_, SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
    if (ended_ < wanted) {
      const uint64_t number = ++begun_;
      result_ = co_await work_();
      ended_ = number;
    }
    co_return result_;
  }

 private:
  absl::AnyInvocable<Task<Status>()> work_;
  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  Status result_;
  SharedMutex running_;
};

}  // namespace covey
