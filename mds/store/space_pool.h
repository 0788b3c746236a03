#pragma once

#include <cstdint>
#include <mutex>
#include <vector>

#include "base/range_set.h"

namespace covey::mds {

// The blocks of a volume that may be put to use now: their freeing is durable,
// and nobody has taken them. Files and the store both draw on it. Thread-safe.
class SpacePool {
 public:
  void Give(Range blocks);
  // Removes whichever of `blocks` are in the pool.
  void Exclude(Range blocks);

  // Takes up to `length_blocks` in at most `max_runs` runs, the longest that
  // there are, and leaves at least `floor_blocks` behind.
  std::vector<Range> Take(uint64_t length_blocks, size_t max_runs,
                          uint64_t floor_blocks = 0);

  uint64_t total_blocks() const;

 private:
  mutable std::mutex mutex_;  // Guards the rest.
  RangeSet blocks_;
};

}  // namespace covey::mds
