#pragma once

#include <deque>
#include <map>
#include <optional>
#include <random>

#include "base/future.h"
#include "base/runtime.h"
#include "base/status.h"
#include "base/task.h"

namespace covey::testing {

// A Runtime for one thread whose time passes only when nothing can run. One
// seed always gives the same history.
class SimRuntime final : public Executor, public Clock, public Random {
 public:
  explicit SimRuntime(uint64_t seed = 1) : random_(seed) {}

  Runtime runtime() { return {*this, *this, *this}; }

  void Post(Callback callback) override;
  void PostAfter(Duration delay, Callback callback) override;
  Instant Now() const override { return now_; }
  Duration WallTime() const override;
  uint64_t Next() override { return random_(); }

  // Runs one callback. Returns false if none is due by `limit`.
  bool Step(Instant limit = Instant::max());
  // Runs everything that is due within `time`.
  void RunFor(Duration time);

  // Runs until `work`, a Task or a Future, has its result. Aborts if that takes
  // a simulated hour.
  template <typename Awaitable>
  auto RunUntilDone(Awaitable work) {
    std::optional<decltype(work.await_resume())> result;
    Scope scope(*this);
    scope.Spawn([](Awaitable awaited, auto& out) -> Task<> {
      out.emplace(co_await awaited);
    }(std::move(work), result));
    const Instant limit = now_ + 1h;
    while (!result) COVEY_CHECK(Step(limit));
    return *std::move(result);
  }

 private:
  std::mt19937_64 random_;
  Instant now_ = Instant(24h);
  std::deque<Callback> posted_;
  std::multimap<Instant, Callback> timers_;
};

}  // namespace covey::testing
