#pragma once

#include <vector>

#include "absl/container/btree_map.h"
#include "base/range_set.h"

namespace covey::snapshot {

// Bytes of a volume that are side by side in the repository too.
struct Extent {
  Range bytes;
  uint64_t offset_bytes = 0;

  Range stored() const { return {offset_bytes, offset_bytes + bytes.length()}; }
  // Requires: they overlap.
  Extent Within(Range range) const {
    const Range part = bytes.Intersect(range);
    return {part, offset_bytes + (part.begin - bytes.begin)};
  }
};

// The modified-region map of one snapshot: what has been copied, and where to.
class RegionMap {
 public:
  // Requires: it has none of those bytes.
  void Add(Extent extent);
  void Remove(Range bytes);

  // Both are in order.
  std::vector<Extent> Within(Range bytes) const;
  std::vector<Range> Gaps(Range bytes) const;
  // The first byte that it has from `offset_bytes` on, or the highest number.
  uint64_t Next(uint64_t offset_bytes) const;

  uint64_t total_bytes() const { return total_bytes_; }
  size_t pieces() const { return by_end_.size(); }

 private:
  absl::btree_map<uint64_t, Extent> by_end_;
  uint64_t total_bytes_ = 0;
};

}  // namespace covey::snapshot
