// The parts of the server that need no store: its keys, and its lock table.
#include "mds/keys.h"
#include "mds/lock_table.h"
#include "tests/support/matchers.h"

namespace covey::mds {
namespace {

using Lock = LockTable::Lock;
using enum LockTable::Type;
using ::testing::ElementsAre;
using testing::FailsWith;
using ::testing::IsEmpty;

TEST(KeysTest, KeysSortAsTheirNumbersAndStayInTheirPrefix) {
  EXPECT_LT(Key(Table::kInode, 255), Key(Table::kInode, 256));
  EXPECT_LT(Key(Table::kExtent, 1, UINT64_MAX), Key(Table::kExtent, 2, 0));
  EXPECT_LT(Key(Table::kName, 255, "\xff\xff"),
            KeyAfter(Key(Table::kName, 255)));
  EXPECT_LE(KeyAfter(Key(Table::kName, 255)), Key(Table::kName, 256));
  EXPECT_EQ(KeyAfter(Key(Table::kName, UINT64_MAX)), "O");
}

TEST(KeysTest, OnlyAWholeKeyOfAKnownTableParses) {
  const std::string key = Key(Table::kListing, 7, UINT64_MAX - 1);
  EXPECT_EQ(ParseKey(key).value().id, 7);
  EXPECT_EQ(ParseKey(key).value().number, UINT64_MAX - 1);
  EXPECT_EQ(ParseKey(Key(Table::kXattr, 7, "user.a")).value().name, "user.a");
  for (size_t length = 0; length < key.size(); length++) {
    EXPECT_FALSE(ParseKey(key.substr(0, length)));
  }
  EXPECT_FALSE(ParseKey(key + "x"));
  EXPECT_FALSE(ParseKey("?"));
}

class LockTableTest : public ::testing::Test {
 protected:
  static Lock Fcntl(tokens::ClientId client, LockTable::Type type,
                    Range bytes = kEverything) {
    return {{.client = client}, type, bytes};
  }
  static Lock Flock(tokens::ClientId client, LockTable::Type type) {
    return {{.client = client, .flock = true}, type, kEverything};
  }
  Status Set(const Lock& lock, model::InodeId id = 1) {
    return table_.Set(id, lock, woken_);
  }

  LockTable table_;
  LockTable::Woken woken_;
};

TEST_F(LockTableTest, OwnersRangesSplitAndMerge) {
  ASSERT_OK(Set(Fcntl(1, kRead, {0, 30})));
  ASSERT_OK(Set(Fcntl(1, kWrite, {10, 20})));
  ASSERT_OK(Set(Fcntl(1, kNone, {25, 99})));
  EXPECT_THAT(table_.held(1),
              ElementsAre(Fcntl(1, kRead, {0, 10}), Fcntl(1, kWrite, {10, 20}),
                          Fcntl(1, kRead, {20, 25})));
  ASSERT_OK(Set(Fcntl(1, kRead, {10, 20})));
  EXPECT_THAT(table_.held(1), ElementsAre(Fcntl(1, kRead, {0, 25})));
}

TEST_F(LockTableTest, ConflictNeedsOverlapAWriterAndTheSameKindOfLock) {
  ASSERT_OK(Set(Fcntl(1, kRead, {0, 10})));
  EXPECT_OK(Set(Fcntl(2, kRead, {0, 10})));
  EXPECT_OK(Set(Fcntl(2, kWrite, {10, 20})));
  EXPECT_OK(Set(Flock(3, kWrite)));
  EXPECT_THAT(Set(Fcntl(2, kWrite, {9, 10})), FailsWith(EAGAIN));
  EXPECT_EQ(table_.FindConflict(1, Fcntl(3, kRead)),
            Fcntl(2, kWrite, {10, 20}));
}

TEST_F(LockTableTest, WaitersWakeInOrderUnlessCancelled) {
  ASSERT_OK(Set(Fcntl(1, kWrite)));
  for (const uint64_t client : {2, 3, 4}) {
    ASSERT_OK(table_.Wait(1, {Fcntl(client, kWrite), /*call=*/client}));
  }
  EXPECT_FALSE(table_.Cancel(3, 2));
  EXPECT_TRUE(table_.Cancel(2, 2));
  ASSERT_OK(Set(Fcntl(1, kNone)));
  EXPECT_THAT(table_.held(1), ElementsAre(Fcntl(3, kWrite)));
  table_.Evict(3, woken_);
  ASSERT_EQ(woken_.size(), 2);
  EXPECT_EQ(woken_[1].call, 4);
  EXPECT_THAT(table_.waiting(1), IsEmpty());
}

TEST_F(LockTableTest, CircleOfWaitsAcrossFilesIsADeadlock) {
  for (const uint64_t i : {1, 2, 3}) ASSERT_OK(Set(Fcntl(i, kWrite), i));
  EXPECT_OK(table_.Wait(2, {Fcntl(1, kWrite)}));
  EXPECT_OK(table_.Wait(3, {Fcntl(2, kWrite)}));
  EXPECT_THAT(table_.Wait(1, {Fcntl(3, kWrite)}), FailsWith(EDEADLK));
}

TEST_F(LockTableTest, FlockGivesUpItsOldLockToUpgrade) {
  ASSERT_OK(Set(Flock(1, kRead)));
  ASSERT_OK(Set(Flock(2, kRead)));
  EXPECT_THAT(Set(Flock(1, kWrite)), FailsWith(EAGAIN));
  EXPECT_OK(Set(Flock(2, kWrite)));
}

}  // namespace
}  // namespace covey::mds
