// What protocol code is handed in place of threads, clocks and entropy, so that
// a simulation can run it.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>

#include "absl/functional/any_invocable.h"

namespace covey {

using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace)

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::steady_clock::time_point;
using Callback = absl::AnyInvocable<void()>;

class Clock {
 public:
  virtual ~Clock() = default;

  // Never goes back. Means nothing to another node.
  virtual Instant Now() const = 0;
  // Time since 1970, for timestamps only.
  virtual Duration WallTime() const = 0;
};

// Runs callbacks one at a time. Each object belongs to one executor, and unless
// its comment says otherwise may be used only from there.
class Executor {
 public:
  virtual ~Executor() = default;

  // Runs `callback` soon, in the order of posting. Thread-safe.
  virtual void Post(Callback callback) = 0;
  // Runs `callback` once `delay` has passed. See also Timer.
  virtual void PostAfter(Duration delay, Callback callback) = 0;
};

class Random {
 public:
  virtual ~Random() = default;

  virtual uint64_t Next() = 0;
  // Requires: bound > 0.
  uint64_t Below(uint64_t bound) { return Next() % bound; }
};

struct Runtime {
  Executor& executor;
  Clock& clock;
  Random& random;
};

// A delayed callback that is cancelled with its owner.
class Timer {
 public:
  explicit Timer(Executor& executor) : executor_(executor) {}

  // Replaces any callback that is pending.
  void Start(Duration delay, Callback callback) {
    pending_ = std::make_shared<Callback>(std::move(callback));
    executor_.PostAfter(delay, [this, weak = std::weak_ptr(pending_)] {
      if (const auto due = weak.lock()) {
        pending_.reset();
        (*due)();
      }
    });
  }
  void Cancel() { pending_.reset(); }
  bool pending() const { return pending_ != nullptr; }

  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

 private:
  Executor& executor_;
  std::shared_ptr<Callback> pending_;
};

}  // namespace covey
