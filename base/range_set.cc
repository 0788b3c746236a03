#include "base/range_set.h"

namespace covey {

void RangeSet::Add(Range range) {
  if (range.empty()) return;
  auto it = ends_.lower_bound(range.begin);
  while (it != ends_.end() && it->second <= range.end) {
    range = {std::min(range.begin, it->second), std::max(range.end, it->first)};
    total_ -= it->first - it->second;
    it = ends_.erase(it);
  }
  ends_.emplace_hint(it, range.end, range.begin);
  total_ += range.length();
}

void RangeSet::Remove(Range range) {
  if (range.empty()) return;
  Range hull = range;
  auto it = ends_.upper_bound(range.begin);
  while (it != ends_.end() && it->second < range.end) {
    hull = {std::min(hull.begin, it->second), std::max(hull.end, it->first)};
    total_ -= it->first - it->second;
    it = ends_.erase(it);
  }
  Add({hull.begin, range.begin});
  Add({range.end, hull.end});
}

void RangeSet::AddAll(const RangeSet& other) {
  for (const Range range : other.ranges()) Add(range);
}

void RangeSet::RemoveAll(const RangeSet& other) {
  for (const Range range : other.ranges()) Remove(range);
}

std::vector<Range> RangeSet::Touching(Range range) const {
  std::vector<Range> whole;
  for (auto it = ends_.lower_bound(range.begin);
       it != ends_.end() && it->second <= range.end; ++it) {
    whole.push_back({it->second, it->first});
  }
  return whole;
}

Range RangeSet::Next(uint64_t value) const {
  const auto it = ends_.upper_bound(value);
  if (it == ends_.end()) return {};
  return {std::max(value, it->second), it->first};
}

bool RangeSet::Contains(Range range) const {
  return range.empty() || Next(range.begin).Intersect(range) == range;
}

bool RangeSet::Overlaps(Range range) const {
  return Next(range.begin).Overlaps(range);
}

std::vector<Range> RangeSet::Within(Range range) const {
  std::vector<Range> parts;
  if (range.empty()) return parts;
  for (auto it = ends_.upper_bound(range.begin);
       it != ends_.end() && it->second < range.end; ++it) {
    parts.push_back(range.Intersect({it->second, it->first}));
  }
  return parts;
}

std::vector<Range> RangeSet::Gaps(Range range) const {
  std::vector<Range> gaps;
  for (const Range part : Within(range)) {
    if (part.begin > range.begin) gaps.push_back({range.begin, part.begin});
    range.begin = part.end;
  }
  if (!range.empty()) gaps.push_back(range);
  return gaps;
}

}  // namespace covey
