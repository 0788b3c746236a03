// Coroutines that run on an Executor.
//
// A Task starts when it is awaited or spawned, and destroying it cancels it
// wherever it is suspended. So take parameters by value unless the caller
// awaits the task at once, and never spawn a lambda that has captures.
#pragma once

#include <coroutine>
#include <cstdlib>
#include <list>
#include <optional>
#include <utility>

#include "base/runtime.h"

namespace covey {

// NOLINTBEGIN(readability-identifier-naming): the language chose these names.
namespace internal {

struct PromiseBase {
  struct ResumeCaller : std::suspend_always {
    template <typename Promise>
    std::coroutine_handle<> await_suspend(
        std::coroutine_handle<Promise> self) noexcept {
      return self.promise().caller;
    }
  };

  static std::suspend_always initial_suspend() { return {}; }
  static ResumeCaller final_suspend() noexcept { return {}; }
  static void unhandled_exception() { std::terminate(); }

  Executor* executor = nullptr;
  std::coroutine_handle<> caller;
};

template <typename T>
struct PromiseResult : PromiseBase {
  void return_value(T value) { result.emplace(std::move(value)); }
  T Take() { return std::move(result).value(); }

  std::optional<T> result;
};

template <>
struct PromiseResult<void> : PromiseBase {
  void return_void() {}
  void Take() {}
};

}  // namespace internal

template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : internal::PromiseResult<T> {
    Task get_return_object() { return Task(Handle::from_promise(*this)); }
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  ~Task() {
    if (handle_) handle_.destroy();
  }

  bool await_ready() const { return false; }
  template <typename Promise>
  std::coroutine_handle<> await_suspend(std::coroutine_handle<Promise> caller) {
    handle_.promise().executor = caller.promise().executor;
    handle_.promise().caller = caller;
    return handle_;
  }
  T await_resume() { return handle_.promise().Take(); }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// Owns tasks that nobody awaits, and cancels those left when it is destroyed.
// Declare it after everything that its tasks use.
class Scope {
 public:
  explicit Scope(Executor& executor) : executor_(executor) {}
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;
  ~Scope() { Cancel(); }

  // Runs `task` at once, up to its first suspension.
  void Spawn(Task<> task) {
    const auto root = Run(std::move(task)).handle;
    root.promise().executor = &executor_;
    root.promise().scope = this;
    root.promise().place = roots_.insert(roots_.end(), root);
    root.resume();
  }

  // Requires: not called from one of the tasks.
  void Cancel() {
    while (!roots_.empty()) roots_.back().destroy();
  }
  bool empty() const { return roots_.empty(); }

 private:
  using Roots = std::list<std::coroutine_handle<>>;

  struct Root {
    struct promise_type : internal::PromiseResult<void> {
      ~promise_type() { scope->roots_.erase(place); }
      Root get_return_object() {
        return {std::coroutine_handle<promise_type>::from_promise(*this)};
      }
      static std::suspend_never final_suspend() noexcept { return {}; }

      Scope* scope = nullptr;
      Roots::iterator place;
    };
    std::coroutine_handle<promise_type> handle;
  };

  static Root Run(Task<> task) { co_await task; }

  Executor& executor_;
  Roots roots_;
};
// NOLINTEND(readability-identifier-naming)

}  // namespace covey
