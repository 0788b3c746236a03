#include "volume/snapshot/region_map.h"

namespace covey::snapshot {

void RegionMap::Add(Extent extent) {
  total_bytes_ += extent.bytes.length();
  if (const auto left = by_end_.find(extent.bytes.begin);
      left != by_end_.end() &&
      left->second.stored().end == extent.offset_bytes) {
    extent = {{left->second.bytes.begin, extent.bytes.end},
              left->second.offset_bytes};
    by_end_.erase(left);
  }
  if (const auto right = by_end_.upper_bound(extent.bytes.end);
      right != by_end_.end() && right->second.bytes.begin == extent.bytes.end &&
      right->second.offset_bytes == extent.stored().end) {
    extent.bytes.end = right->first;
  }
  by_end_[extent.bytes.end] = extent;
}

void RegionMap::Remove(Range bytes) {
  for (const Extent& part : Within(bytes)) {
    const auto it = by_end_.lower_bound(part.bytes.end);
    const Extent whole = it->second;
    by_end_.erase(it);
    total_bytes_ -= part.bytes.length();
    for (const Range rest : {Range{whole.bytes.begin, part.bytes.begin},
                             Range{part.bytes.end, whole.bytes.end}}) {
      if (!rest.empty()) by_end_[rest.end] = whole.Within(rest);
    }
  }
}

std::vector<Extent> RegionMap::Within(Range bytes) const {
  std::vector<Extent> parts;
  for (auto it = by_end_.upper_bound(bytes.begin);
       it != by_end_.end() && it->second.bytes.Overlaps(bytes); ++it) {
    parts.push_back(it->second.Within(bytes));
  }
  return parts;
}

std::vector<Range> RegionMap::Gaps(Range bytes) const {
  RangeSet mapped;
  for (const Extent& extent : Within(bytes)) mapped.Add(extent.bytes);
  return mapped.Gaps(bytes);
}

uint64_t RegionMap::Next(uint64_t offset_bytes) const {
  const auto it = by_end_.upper_bound(offset_bytes);
  return it == by_end_.end() ? UINT64_MAX
                             : std::max(offset_bytes, it->second.bytes.begin);
}

}  // namespace covey::snapshot
