#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "absl/container/btree_map.h"

namespace covey {

// The numbers from `begin` up to, but not including, `end`.
struct Range {
  uint64_t begin = 0;
  uint64_t end = 0;

  uint64_t length() const { return end - begin; }
  bool empty() const { return end <= begin; }
  bool Contains(uint64_t value) const { return begin <= value && value < end; }
  Range Intersect(Range other) const {
    return {std::max(begin, other.begin), std::min(end, other.end)};
  }
  bool Overlaps(Range other) const { return !Intersect(other).empty(); }
  bool operator==(const Range&) const = default;
};

constexpr Range kEverything = {0, UINT64_MAX};

// A set of numbers, kept as ranges that neither overlap nor touch.
class RangeSet {
 public:
  void Add(Range range);
  void Remove(Range range);
  void AddAll(const RangeSet& other);
  void RemoveAll(const RangeSet& other);

  bool Contains(Range range) const;
  bool Overlaps(Range range) const;
  // The parts of `range` that are in the set, and those that are not, in order.
  std::vector<Range> Within(Range range) const;
  std::vector<Range> Gaps(Range range) const;
  std::vector<Range> ranges() const { return Within(kEverything); }
  // The whole ranges of the set that overlap or touch `range`.
  std::vector<Range> Touching(Range range) const;
  // The first part of the set at or after `value`. Empty if there is none.
  Range Next(uint64_t value) const;

  bool empty() const { return ends_.empty(); }
  // How many numbers, and how many ranges.
  uint64_t total() const { return total_; }
  size_t pieces() const { return ends_.size(); }

 private:
  absl::btree_map<uint64_t, uint64_t> ends_;  // From each end to its begin.
  uint64_t total_ = 0;
};

}  // namespace covey
