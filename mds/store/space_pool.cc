#include "mds/store/space_pool.h"

#include <algorithm>

namespace covey::mds {

void SpacePool::Give(Range blocks) {
  const std::scoped_lock lock(mutex_);
  Change(&RangeSet::Add, blocks);
}

void SpacePool::Exclude(Range blocks) {
  const std::scoped_lock lock(mutex_);
  Change(&RangeSet::Remove, blocks);
}

std::vector<Range> SpacePool::Take(uint64_t length_blocks, size_t max_runs,
                                   uint64_t floor_blocks) {
  const std::scoped_lock lock(mutex_);
  uint64_t wanted = std::min(
      length_blocks, runs_.total() - std::min(runs_.total(), floor_blocks));
  std::vector<Range> taken;
  while (wanted > 0 && taken.size() < max_runs) {
    auto best = length_and_begin_.lower_bound({wanted, 0});
    if (best == length_and_begin_.end()) --best;
    const Range part = {best->second,
                        best->second + std::min(wanted, best->first)};
    Change(&RangeSet::Remove, part);
    taken.push_back(part);
    wanted -= part.length();
  }
  return taken;
}

uint64_t SpacePool::total_blocks() const {
  const std::scoped_lock lock(mutex_);
  return runs_.total();
}

std::vector<Range> SpacePool::Longest(size_t max_runs) const {
  const std::scoped_lock lock(mutex_);
  std::vector<Range> runs;
  for (auto it = length_and_begin_.rbegin();
       it != length_and_begin_.rend() && runs.size() < max_runs; ++it) {
    runs.push_back({it->second, it->second + it->first});
  }
  return runs;
}

void SpacePool::Change(void (RangeSet::*how)(Range), Range blocks) {
  for (const Range run : runs_.Touching(blocks))
    length_and_begin_.erase({run.length(), run.begin});
  (runs_.*how)(blocks);
  for (const Range run : runs_.Touching(blocks))
    length_and_begin_.emplace(run.length(), run.begin);
}

}  // namespace covey::mds
