// mkfs and fsck on a LUN.
#include "offline/mkfs.h"
#include "offline/open_disk.h"
#include "tests/disk/san_fixture.h"
#include "tests/support/output_of.h"

namespace covey::testing {
namespace {

using offline::Access;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class ToolsTest : public SanTest {
 protected:
  StatusOr<offline::MkfsResult> Make(bool force) {
    return Do(
        offline::Mkfs(loop_, {.paths = {target_->url()},
                              .force = force,
                              .format = [](volume::Volume&) -> Task<Status> {
                                co_return OkStatus();
                              }}));
  }
  StatusOr<offline::OpenedDisk> OpenFor(Access access) {
    return Do(offline::OpenFormattedDisk(loop_, target_->url(), access));
  }
};

TEST_F(ToolsTest, MkfsPartitionsTheLunAndStoresNoSecret) {
  Serve({.sector_bytes = 4096,
         .chap_user = "covey",
         .chap_secret = "hush-hush-hush"});
  ASSERT_OK(Make(/*force=*/false));
  EXPECT_THAT(Make(/*force=*/false), FailsSaying("has a Covey filesystem"));
  const LoopDevice device(image_.fd(), 4096);
  EXPECT_THAT(OutputOf({"sgdisk", "-v", device.path()}),
              HasSubstr("No problems found"));
  EXPECT_EQ(image_.Peek(0, 32 * kMiB).find("hush"), std::string::npos);

  ASSERT_OK_AND_ASSIGN(const auto node, OpenFor(Access::kNode));
  EXPECT_EQ(node.registry.disks(0).last_path(), node.disk->info().path);
  EXPECT_THAT(OpenFor(Access::kCheck), FailsWith(EBUSY));
}

TEST_F(ToolsTest, OnlyForcedMkfsClearsAReservation) {
  Serve();
  const auto a = Join("a", kKeyA);
  const auto b = Join("b", kKeyB);
  EXPECT_THAT(Make(/*force=*/false), FailsSaying("keys of other hosts"));
  EXPECT_THAT(Keys(*a), ElementsAre(kKeyA, kKeyB));
  ASSERT_OK(Make(/*force=*/true));
  EXPECT_THAT(Keys(*a), IsEmpty());
  EXPECT_OK(Do(a->Flush()));
}

TEST_F(ToolsTest, RepairLocksOutAStoppedNodeForGoodButACheckChangesNothing) {
  Serve();
  ASSERT_OK(Make(/*force=*/false));
  const auto stopped = Join("a", kKeyA);
  ASSERT_OK(OpenFor(Access::kCheck));
  EXPECT_THAT(Keys(*stopped), ElementsAre(kKeyA));
  for (int repairs = 0; repairs < 2; repairs++) {
    ASSERT_OK_AND_ASSIGN(const auto repair, OpenFor(Access::kExclusive));
    EXPECT_OK(Do(repair.disk->Flush()));
  }
  const std::vector<uint64_t> keys = Keys(*stopped);
  ASSERT_EQ(keys.size(), 1);
  EXPECT_EQ(keys[0] >> 32, disk::kToolKeyPrefix >> 32);
  EXPECT_THAT(Do(Put(*stopped, 'a')), FailsWith(disk::kReservationConflict));
}

}  // namespace
}  // namespace covey::testing
