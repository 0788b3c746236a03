// A result that a task can wait for. Neither end is thread-safe.
#pragma once

#include <coroutine>
#include <functional>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "base/runtime.h"
#include "base/status.h"
#include "base/task.h"

namespace covey {

namespace internal {

template <typename T>
struct FutureState {
  std::optional<T> value;
  bool set = false;
  Executor* executor = nullptr;
  std::coroutine_handle<> waiter;
};

}  // namespace internal

// The work behind a future is under way whether or not anyone waits, so start
// several and then await each. Await it once at most.
template <typename T>
class [[nodiscard]] Future {
 public:
  explicit Future(std::shared_ptr<internal::FutureState<T>> state)
      : state_(std::move(state)) {}
  Future(Future&&) noexcept = default;
  Future& operator=(Future&&) noexcept = default;
  ~Future() {
    if (state_) state_->waiter = {};  // The waiting task was cancelled.
  }

  // NOLINTBEGIN(readability-identifier-naming): the language chose these names.
  bool await_ready() const { return state_->set; }
  template <typename Promise>
  void await_suspend(std::coroutine_handle<Promise> waiter) {
    state_->executor = waiter.promise().executor;
    state_->waiter = waiter;
  }
  T await_resume() { return std::move(state_->value).value(); }
  // NOLINTEND(readability-identifier-naming)

 private:
  std::shared_ptr<internal::FutureState<T>> state_;
};

// The producer's end. Copies refer to the same result.
template <typename T>
class Promise {
 public:
  Future<T> future() const { return Future<T>(state_); }
  bool is_set() const { return state_->set; }
  // Whether its future has gone, and no copy of it could make another.
  bool unheeded() const { return state_.use_count() == 1; }

  // The first value counts. The waiter resumes later, never inside this call.
  void Set(T value) const {
    if (std::exchange(state_->set, true)) return;
    state_->value.emplace(std::move(value));
    if (!state_->waiter) return;
    state_->executor->Post([state = state_] {
      if (state->waiter) std::exchange(state->waiter, {}).resume();
    });
  }

 private:
  std::shared_ptr<internal::FutureState<T>> state_ =
      std::make_shared<internal::FutureState<T>>();
};

struct Done {};

template <typename T>
Future<T> Ready(T value) {
  const Promise<T> promise;
  promise.Set(std::move(value));
  return promise.future();
}

inline Future<Done> Sleep(Executor& executor, Duration delay) {
  const Promise<Done> promise;
  executor.PostAfter(delay, [promise] { promise.Set({}); });
  return promise.future();
}

// Lets what has been posted so far run first.
inline Future<Done> Yield(Executor& executor) {
  const Promise<Done> promise;
  executor.Post([promise] { promise.Set({}); });
  return promise.future();
}

// Waits for every one of `futures`, and returns the first error.
inline Task<Status> AwaitAll(std::vector<Future<Status>> futures) {
  Status result;
  for (Future<Status>& future : futures) result.Update(co_await future);
  co_return result;
}

// Runs `task` in `scope`, beside the caller.
template <typename T>
Future<T> Start(Scope& scope, Task<T> task) {
  const Promise<T> promise;
  scope.Spawn([](Task<T> work, Promise<T> result) -> Task<> {
    result.Set(co_await work);
  }(std::move(task), promise));
  return promise.future();
}

// Runs `call` on another thread, and hands its result to a task on `home`.
template <typename Worker, typename Call>
auto CallOn(Worker& worker, Executor& home, Call call) {
  Promise<decltype(call())> promise;
  auto future = promise.future();
  worker.Post(
      [&home, promise = std::move(promise), call = std::move(call)]() mutable {
        home.Post([promise = std::move(promise), result = call()]() mutable {
          promise.Set(std::move(result));
        });
      });
  return future;
}

// A condition variable: `while (!condition) co_await signal.Wait();`
class Signal {
 public:
  Future<Done> Wait() {
    // Waits that were given up would pile up while nobody notifies.
    if (waiters_.size() == waiters_.capacity()) {
      std::erase_if(waiters_, std::mem_fn(&Promise<Done>::unheeded));
      waiters_.reserve(2 * waiters_.size());
    }
    return waiters_.emplace_back().future();
  }
  void NotifyAll() {
    for (const Promise<Done>& waiter : waiters_) waiter.Set({});
    waiters_.clear();
  }

 private:
  std::vector<Promise<Done>> waiters_;
};

}  // namespace covey
