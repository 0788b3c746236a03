#pragma once

#include <algorithm>

#include "base/future.h"
#include "base/runtime.h"

namespace covey::disk {

// A random pause after losing a race on the disk. It is measured in the time
// that the lost attempt took, so it suits a disk of any speed, and its bound
// doubles with the first few attempts, which count from 0.
inline Future<Done> BackOff(Runtime runtime, Instant attempt_began,
                            int attempt) {
  constexpr int kMostDoublings = 2;
  const Duration unit =
      std::clamp<Duration>(runtime.clock.Now() - attempt_began, 100us, 1s);
  const Duration bound = unit * (8 << std::min(attempt, kMostDoublings));
  return Sleep(runtime.executor, Duration(runtime.random.Below(bound.count())));
}

}  // namespace covey::disk
