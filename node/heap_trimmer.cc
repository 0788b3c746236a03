#include "node/heap_trimmer.h"

#include <malloc.h>

#include <ctime>
#include <utility>

namespace covey::node {
namespace {

constexpr Duration kInterval = 2s;
// A process that uses less CPU time than this in an interval is idle.
constexpr Duration kIdle = kInterval / 5;
// Trimming walks the whole heap, so it follows only this much work.
constexpr Duration kWorthATrim = 1s;

}  // namespace

void HeapTrimmer::Check() {
  timer_.Start(kInterval, [this] { Check(); });
  timespec time = {};
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
  const Duration used = (time.tv_sec * 1s) + (time.tv_nsec * 1ns);
  if (used - std::exchange(at_last_check_, used) < kIdle &&
      used - at_last_trim_ >= kWorthATrim) {
    malloc_trim(0);
    at_last_trim_ = used;
  }
}

}  // namespace covey::node
