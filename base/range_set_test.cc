#include "base/range_set.h"

#include <gtest/gtest.h>

#include <bitset>
#include <random>

namespace covey {
namespace {

using Bits = std::bitset<64>;

Bits BitsOf(const std::vector<Range>& ranges) {
  Bits bits;
  for (const Range range : ranges) {
    for (uint64_t i = range.begin; i < range.end; i++) bits.set(i);
  }
  return bits;
}

TEST(RangeSetTest, AgreesWithABitmap) {
  std::mt19937 random(1);
  const auto any_range = [&] {
    const uint64_t begin = random() % 52;
    return Range{begin, begin + (random() % 12)};
  };
  RangeSet set;
  Bits bits;
  for (int step = 0; step < 20000; step++) {
    const Range change = any_range();
    if (random() % 2 == 0) {
      set.Add(change);
      bits |= BitsOf({change});
    } else {
      set.Remove(change);
      bits &= ~BitsOf({change});
    }
    ASSERT_EQ(set.total(), bits.count());
    ASSERT_EQ(set.pieces(), (bits & ~(bits << 1)).count());

    const Range query = any_range();
    const Bits asked = BitsOf({query});
    ASSERT_EQ(BitsOf(set.Within(query)), bits & asked);
    ASSERT_EQ(BitsOf(set.Gaps(query)), ~bits & asked);
    ASSERT_EQ(set.Contains(query), (bits & asked) == asked);
    ASSERT_EQ(set.Overlaps(query), (bits & asked).any());
    std::vector<Range> touching = set.ranges();
    std::erase_if(touching, [&](Range run) {
      return run.end < query.begin || run.begin > query.end;
    });
    ASSERT_EQ(set.Touching(query), touching);
  }
}

}  // namespace
}  // namespace covey
