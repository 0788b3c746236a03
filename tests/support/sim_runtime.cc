#include "tests/support/sim_runtime.h"

namespace covey::testing {

void SimRuntime::Post(Callback callback) {
  posted_.push_back(std::move(callback));
}

void SimRuntime::PostAfter(Duration delay, Callback callback) {
  timers_.emplace(now_ + std::max(delay, Duration(0)), std::move(callback));
}

Duration SimRuntime::WallTime() const {
  return 1'800'000'000s + now_.time_since_epoch();
}

bool SimRuntime::Step(Instant limit) {
  if (!posted_.empty()) {
    Callback callback = std::move(posted_.front());
    posted_.pop_front();
    callback();
    return true;
  }
  if (timers_.empty() || timers_.begin()->first > limit) return false;
  auto timer = timers_.extract(timers_.begin());
  now_ = timer.key();
  timer.mapped()();
  return true;
}

void SimRuntime::RunFor(Duration time) {
  const Instant limit = now_ + time;
  while (Step(limit)) {
  }
  now_ = limit;
}

}  // namespace covey::testing
