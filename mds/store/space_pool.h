#pragma once

#include <cstdint>
#include <mutex>
#include <utility>
#include <vector>

#include "absl/container/btree_set.h"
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
  // there are, and leaves at least `floor_blocks` behind. What fits in one run
  // comes from the start of the shortest such run, which spares the long ones.
  std::vector<Range> Take(uint64_t length_blocks, size_t max_runs,
                          uint64_t floor_blocks = 0);

  uint64_t total_blocks() const;
  // The longest runs, in no order.
  std::vector<Range> Longest(size_t max_runs) const;

 private:
  // Requires: `mutex_` is held.
  void Change(void (RangeSet::*how)(Range), Range blocks);

  mutable std::mutex mutex_;  // Guards the rest.
  // The same runs twice.
  RangeSet runs_;
  absl::btree_set<std::pair<uint64_t, uint64_t>> length_and_begin_;
};

}  // namespace covey::mds
