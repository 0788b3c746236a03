#include "mds/store/space_pool.h"

#include <algorithm>

namespace covey::mds {

void SpacePool::Give(Range blocks) {
  if (blocks.empty()) return;
  const std::scoped_lock lock(mutex_);
  while (true) {
    const auto next = begin_by_end_.lower_bound(blocks.begin);
    if (next == begin_by_end_.end() || next->second > blocks.end) break;
    const Range run = {next->second, next->first};
    Erase(run);
    blocks = {std::min(blocks.begin, run.begin), std::max(blocks.end, run.end)};
  }
  Insert(blocks);
}

void SpacePool::Exclude(Range blocks) {
  if (blocks.empty()) return;
  const std::scoped_lock lock(mutex_);
  while (true) {
    const auto next = begin_by_end_.upper_bound(blocks.begin);
    if (next == begin_by_end_.end() || next->second >= blocks.end) break;
    const Range run = {next->second, next->first};
    Erase(run);
    Insert({run.begin, blocks.begin});
    Insert({blocks.end, run.end});
  }
}

std::vector<Range> SpacePool::Take(uint64_t length_blocks, size_t max_runs,
                                   uint64_t floor_blocks) {
  const std::scoped_lock lock(mutex_);
  uint64_t wanted = std::min(
      length_blocks, total_blocks_ - std::min(total_blocks_, floor_blocks));
  std::vector<Range> taken;
  while (wanted > 0 && taken.size() < max_runs) {
    auto best = length_and_begin_.lower_bound({wanted, 0});
    if (best == length_and_begin_.end()) --best;
    const Range run = {best->second, best->second + best->first};
    const Range part = {run.begin, run.begin + std::min(wanted, run.length())};
    Erase(run);
    Insert({part.end, run.end});
    taken.push_back(part);
    wanted -= part.length();
  }
  return taken;
}

uint64_t SpacePool::total_blocks() const {
  const std::scoped_lock lock(mutex_);
  return total_blocks_;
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

void SpacePool::Insert(Range run) {
  if (run.empty()) return;
  begin_by_end_.emplace(run.end, run.begin);
  length_and_begin_.emplace(run.length(), run.begin);
  total_blocks_ += run.length();
}

void SpacePool::Erase(Range run) {
  begin_by_end_.erase(run.end);
  length_and_begin_.erase({run.length(), run.begin});
  total_blocks_ -= run.length();
}

}  // namespace covey::mds
