#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "base/future.h"
#include "base/runtime.h"

namespace covey {

// Runs calls that may block. Starts a thread whenever all are busy, up to a
// limit. Destruction waits for every call. Thread-safe.
class ThreadPool {
 public:
  explicit ThreadPool(size_t max_threads) : max_threads_(max_threads) {}
  ~ThreadPool();

  void Post(Callback call);

  // Runs `call`, and hands its result to a task on `executor`.
  template <typename Call>
  auto Run(Executor& executor, Call call) {
    return CallOn(*this, executor, std::move(call));
  }

 private:
  void Work();

  const size_t max_threads_;
  std::mutex mutex_;  // Guards the rest.
  std::condition_variable changed_;
  std::deque<Callback> queue_;
  size_t idle_ = 0;
  bool stopping_ = false;
  std::vector<std::jthread> threads_;
};

}  // namespace covey
