#pragma once

#include <condition_variable>
#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>

#include "absl/functional/any_invocable.h"
#include "base/future.h"
#include "base/runtime.h"
#include "base/status.h"

namespace covey::mds::store {

// Runs a blocking `commit` on a thread of its own, once for all the requests
// that have come since the last one began. Belongs to `executor`.
class GroupCommit {
 public:
  // `tidy` follows each successful commit, after its result has been sent.
  GroupCommit(Executor& executor, absl::AnyInvocable<Status()> commit,
              Callback tidy);
  // Serves the requests that have been made.
  ~GroupCommit();

  // The result of a commit that begins after this call.
  Future<Status> Request();

 private:
  void Work();

  Executor& executor_;
  absl::AnyInvocable<Status()> commit_;
  Callback tidy_;
  // Oldest first. Used only on the executor, where results may outlive us.
  const std::shared_ptr<std::deque<Promise<Status>>> waiters_ =
      std::make_shared<std::deque<Promise<Status>>>();

  std::mutex mutex_;  // Guards the next three.
  std::condition_variable changed_;
  uint64_t new_requests_ = 0;
  bool stopping_ = false;

  std::jthread thread_;
};

}  // namespace covey::mds::store
