#include "volume/repositories.h"

#include <gtest/gtest.h>

#include "tests/support/matchers.h"
#include "volume/test_rig.h"

namespace covey::volume {
namespace {

using testing::FailsWith;

constexpr uint64_t kReserveBytes = 6 * kMiB;

class RepositoriesTest : public ::testing::Test {
 protected:
  void Format(const std::string& text, int disks) {
    rig_.Format(text, disks);
    for (Registry::Disk& disk : *registry().mutable_disks()) {
      disk.set_data_bytes(disk.data_bytes() + kReserveBytes);
      disk.set_reserve_bytes(kReserveBytes);
    }
  }
  Registry& registry() { return rig_.registry; }
  const Layout& layout() {
    return LayoutOf(registry(), RepositoryOf(registry(), 1));
  }
  void Grow() {
    const Registry before = registry();
    ASSERT_OK(GrowRepository(registry(), 1));
    ASSERT_OK(CheckSuccessor(before, registry()));
  }

  Rig rig_;
};

TEST_F(RepositoriesTest, ItTakesTheReserveAndThenOtherDisksAndGivesAllBack) {
  Format("1", 1);
  rig_.AddDisk(16 * kMiB);
  EXPECT_EQ(RoomForRepository(registry(), 1), kReserveBytes + (16 * kMiB));
  Grow();
  Grow();
  EXPECT_EQ(LengthOf(registry(), layout()), kReserveBytes);
  EXPECT_EQ(DisksOf(registry(), layout()), Uuids({"1"}));
  Grow();
  Grow();
  EXPECT_EQ(LengthOf(registry(), layout()), kReserveBytes + (16 * kMiB));
  EXPECT_THAT(GrowRepository(registry(), 1), FailsWith(ENOSPC));

  const uint32_t old_id = RepositoryOf(registry(), 1);
  RemoveRepository(registry(), 1);
  EXPECT_EQ(registry().slices_size(), 1);
  Grow();
  EXPECT_GT(RepositoryOf(registry(), 1), old_id);
}

TEST_F(RepositoriesTest, ThatOfAMirrorSurvivesAnyDiskEvenIfOneHadFailed) {
  Format("mirror(1,2)", 2);
  MarkFailed(registry(), {{"2", PosixError(EIO)}});
  Grow();
  MarkReturning(registry(), "2");
  EXPECT_TRUE(NeedsRevive(registry(), layout()));
  Grow();
  rig_.AddDisk(16 * kMiB);
  EXPECT_THAT(GrowRepository(registry(), 1), FailsWith(ENOSPC));
  rig_.AddDisk(16 * kMiB);
  Grow();
  for (const char* lost : {"2", "3", "4"})
    EXPECT_TRUE(IsWhole(registry(), layout(), {lost}));
}

TEST_F(RepositoriesTest, ItIsAttachedAndDetachedWithItsVolume) {
  Format("stripe(1,2)", 2);
  Grow();
  Registry cramped = registry();
  rig_.AddDisk(32 * kMiB);
  std::swap(cramped, registry());
  EXPECT_THAT(Attach(cramped, 1, {.disk = "3"}),
              testing::FailsSaying("snapshots would not be mirrored"));

  const std::string leg = rig_.AddDisk(64 * kMiB);
  ASSERT_OK(Attach(registry(), 1, {.disk = leg}));
  EXPECT_TRUE(DisksOf(registry(), layout()).contains(leg));
  ASSERT_OK(Detach(registry(), 1, leg));
  EXPECT_EQ(DisksOf(registry(), layout()), Uuids({"1", "2"}));
}

}  // namespace
}  // namespace covey::volume
