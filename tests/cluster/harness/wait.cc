#include "tests/cluster/harness/wait.h"

#include <stdexcept>
#include <thread>

namespace covey::testing {
namespace {

constexpr Duration kPatience = 40s;
constexpr Duration kQuickInterval = 10ms;
constexpr Duration kSlowInterval = 40ms;

bool Poll(const std::function<bool()>& condition, Duration limit,
          Duration interval) {
  const Instant deadline = std::chrono::steady_clock::now() + limit;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(interval);
  }
  return true;
}

}  // namespace

bool Eventually(const std::function<bool()>& condition, Duration limit) {
  return Poll(condition, limit, kQuickInterval);
}

void Await(const std::string& what, const std::function<bool()>& condition) {
  if (!Poll(condition, kPatience, kSlowInterval))
    throw std::runtime_error("waited in vain for " + what);
}

bool Throughout(Duration time, const std::function<bool()>& condition) {
  return !Poll([&] { return !condition(); }, time, kSlowInterval);
}

}  // namespace covey::testing
