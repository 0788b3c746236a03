#include "mds/store/space_pool.h"

#include <gmock/gmock.h>

namespace covey::mds {
namespace {

using ::testing::ElementsAre;

TEST(SpacePoolTest, MergesWhatIsGivenAndSplitsAroundWhatIsExcluded) {
  SpacePool pool;
  for (const Range run : {Range{0, 10}, {20, 30}, {10, 25}}) pool.Give(run);
  pool.Exclude({5, 8});
  pool.Exclude({28, 99});
  EXPECT_EQ(pool.total_blocks(), 25);
  EXPECT_THAT(pool.Take(99, 9), ElementsAre(Range{8, 28}, Range{0, 5}));
}

TEST(SpacePoolTest, TakesTheShortestRunThatFitsOrElseTheLongest) {
  SpacePool pool;
  for (const Range run : {Range{0, 50}, {60, 70}, {80, 83}}) pool.Give(run);
  EXPECT_THAT(pool.Take(4, 1), ElementsAre(Range{60, 64}));
  EXPECT_THAT(pool.Take(99, 2), ElementsAre(Range{0, 50}, Range{64, 70}));
}

TEST(SpacePoolTest, LeavesTheFloor) {
  SpacePool pool;
  pool.Give({0, 10});
  EXPECT_THAT(pool.Take(9, 1, 7), ElementsAre(Range{0, 3}));
  EXPECT_THAT(pool.Take(9, 1, 8), ElementsAre());
}

TEST(SpacePoolTest, HandsOutHalfAMillionFragmentsOneByOne) {
  SpacePool pool;
  for (uint64_t i = 0; i < 500'000; i++) pool.Give({2 * i, (2 * i) + 1});
  uint64_t takes = 0;
  while (!pool.Take(8, 1).empty()) takes++;
  EXPECT_EQ(takes, 500'000);
}

}  // namespace
}  // namespace covey::mds
