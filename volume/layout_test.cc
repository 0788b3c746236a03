#include "absl/strings/str_join.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"
#include "volume/private_volume.h"
#include "volume/test_rig.h"

namespace covey::volume {
namespace {

using ::testing::ElementsAre;
using testing::FailsSaying;
using testing::FailsWith;
using testing::FromText;

class LayoutTest : public ::testing::Test, public Rig {
 protected:
  // A stale slice has a question mark.
  std::string Text(const Layout& part) const {
    if (const Registry::Slice* slice =
            FindId(registry.slices(), part.slice_id())) {
      return slice->disk_uuid() + (slice->stale() ? "?" : "");
    }
    std::vector<std::string> parts;
    for (const Layout& inner : part.parts()) parts.push_back(Text(inner));
    return Layout::Kind_Name(part.kind()) + "(" + absl::StrJoin(parts, ",") +
           ")";
  }
  std::string Text() const { return Text(layout()); }
  void Fail(const std::string& uuid) {
    MarkFailed(registry, {{uuid, PosixError(EIO)}});
  }
};

TEST_F(LayoutTest, AWrongExpressionIsExplained) {
  const std::vector<std::string> two = {"a", "b"};
  for (const auto& [text, why] : std::map<std::string, std::string>{
           {"mirror(1,2", "needs ',' or ')' at its end"},
           {"mirror(1,2))", "needs the end at ')'"},
           {"raid5(1,2)", "or a disk's number at 'raid5"},
           {"mirror(1,1)", "disk 1 twice"},
           {"mirror(1,3)", "are 1 to 2"},
           {"stripe(0,1)", "are 1 to 2"},
           {"1", "lacks disk 2"},
           {"concat(mirror(1),2)", "two parts or more"},
           {"concat(99999999999999999999999,1)", "a disk's number"}}) {
    EXPECT_THAT(ParseShape(text, two), FailsSaying(why)) << text;
  }
  std::string deep;
  while (deep.size() < kMiB) deep += "concat(";
  EXPECT_THAT(ParseShape(deep, two), FailsSaying("too deeply"));
  EXPECT_THAT(ParseShape("", two, 12 * kKiB), FailsSaying("power of two"));
  EXPECT_EQ(ParseShape(" mirror ( 1 , 2 ) ", two).value(),
            ParseShape("mirror(1,2)", two).value());
}

TEST_F(LayoutTest, AStripeTakesItsDisksInTurnAndWritesEachInOneRequest) {
  Format("stripe(1,2)", 2);
  const auto volume = PrivateVolume::Open(sim, registry, 1, devices).value();
  std::string bytes;
  for (const char letter : {'a', 'b', 'c', 'd'})
    bytes.append(kDefaultStripeUnitBytes, letter);
  ASSERT_OK(sim.RunUntilDone(volume->Write(0, {Buffer::CopyOf(bytes)})));
  EXPECT_EQ(disks[0].Peek(kDefaultStripeUnitBytes - 1, 2), "ac");
  EXPECT_EQ(disks[1].Peek(kDefaultStripeUnitBytes - 1, 2), "bd");
  EXPECT_EQ(disks[0].counters().writes + disks[1].counters().writes, 2);
  EXPECT_THAT(
      sim.RunUntilDone(volume->Write(32 * kMiB, {Buffer::CopyOf(bytes)})),
      FailsWith(EIO));
}

TEST_F(LayoutTest, ADamagedOrNewerLayoutIsRefused) {
  Format("mirror(1,2)", 2);
  const Registry good = registry;
  for (const uint64_t offset : {kBlockBytes, kMiB, 0 - kMiB}) {
    registry.mutable_slices(0)->set_offset_bytes(offset);
    EXPECT_THAT(CheckVolume(registry, 1), FailsWith(EUCLEAN)) << offset;
  }
  registry = good;
  registry.mutable_slices(0)->set_length_bytes(kMiB);
  EXPECT_THAT(CheckVolume(registry, 1), FailsSaying("do not fit"));
  EXPECT_THAT(PrivateVolume::Open(sim, good, 1, {}),
              FailsSaying("1 is missing"));
  registry.mutable_volumes(0)->mutable_layout()->ParseFromString("\x10\x09");
  EXPECT_THAT(CheckVolume(registry, 1), FailsWith(EPROTONOSUPPORT));
}

TEST_F(LayoutTest, OnlyASoleFilesystemNeedsNoName) {
  registry.add_filesystems()->set_name("a");
  EXPECT_EQ(FindFilesystem(registry, "")->name(), "a");
  registry.add_filesystems()->set_name("b");
  EXPECT_EQ(FindFilesystem(registry, "b")->name(), "b");
  EXPECT_THAT(FindFilesystem(registry, ""), FailsSaying("one of: a, b"));
  EXPECT_THAT(FindFilesystem(registry, "c"), FailsSaying("no filesystem 'c'"));
}

TEST_F(LayoutTest, TheFirstDiskIsReplacedByWayOfAMirrorAndTheHomeMovesWithIt) {
  Format("1", 1);
  ASSERT_OK(Evacuate(registry, "1", {AddDisk(16 * kMiB)}));
  EXPECT_EQ(Text(), "MIRROR(1,2?)");
  EXPECT_THAT(HomeDisks(registry), ElementsAre("1"));
  EXPECT_FALSE(CanLose(registry, {"1"}));
  FinishSweep();
  EXPECT_EQ(Text(), "2");
  EXPECT_THAT(HomeDisks(registry), ElementsAre("2"));
  EXPECT_EQ(registry.disks_size(), 1);
}

TEST_F(LayoutTest, AReplacementThatFailsLeavesTheOldDiskInUse) {
  Format("1", 1);
  ASSERT_OK(Evacuate(registry, "1", {AddDisk(16 * kMiB)}));
  Fail("2");
  FinishSweep();
  EXPECT_EQ(Text(), "MIRROR(1,2?)");
  ASSERT_OK(Detach(registry, 1, "2"));
  EXPECT_EQ(Text(), "1");
  EXPECT_FALSE(registry.disks(0).leaving());
}

TEST_F(LayoutTest, NoEditPutsTwoLegsOnOneDiskOrDropsTheLastCurrentOne) {
  Format("mirror(1,stripe(2,3))", 3);
  Registry tried = registry;
  EXPECT_THAT(Evacuate(tried, "1", {"2", "3"}), FailsSaying("legs apart"));
  Fail("3");
  EXPECT_THAT(Detach(tried = registry, 1, "1"),
              FailsSaying("only current copy"));
  ASSERT_OK(Detach(registry, 1, "3"));
  EXPECT_EQ(Text(), "1");
  EXPECT_THAT(Attach(tried = registry, 1, {.disk = "1"}), FailsWith(ENOSPC));
}

TEST_F(LayoutTest, ASweepThatADiskHasReturnedDuringDoesNotMakeItCurrent) {
  Format("mirror(1,2)", 2);
  Fail("2");
  MarkReturning(registry, "2");
  auto swept = FromText<proto::Swept>("volume_id: 1 finished: true sweep: 1");
  Fail("2");
  MarkReturning(registry, "2");
  RecordSweep(registry, swept);
  EXPECT_EQ(Text(), "MIRROR(1,2?)");
  FinishSweep();
  EXPECT_EQ(Text(), "MIRROR(1,2)");
}

TEST_F(LayoutTest, GrowthKeepsTheShapeAndTheReserve) {
  Format("mirror(1,2)", 2);
  const auto grow = [&] {
    return Grow(registry, 1, ShapeOf(registry, layout()));
  };
  registry.mutable_disks(0)->set_data_bytes(32 * kMiB);
  EXPECT_THAT(grow(), FailsWith(ENOSPC));
  registry.mutable_disks(1)->set_data_bytes(32 * kMiB);
  registry.mutable_disks(1)->set_reserve_bytes(6 * kMiB);
  ASSERT_OK(grow());
  EXPECT_EQ(Text(), "CONCAT(MIRROR(1,2),MIRROR(1,2))");
  EXPECT_EQ(LengthOf(registry, layout()), 26 * kMiB);
}

TEST_F(LayoutTest, AWholeLegCanBeLostAtOnce) {
  Format("mirror(1,stripe(2,3))", 3);
  EXPECT_TRUE(CanLose(registry, {"2", "3"}));
  EXPECT_TRUE(CanLose(registry, {"1"}));
  EXPECT_FALSE(CanLose(registry, {"1", "3"}));
}

TEST_F(LayoutTest, AStripedLegIsMadeUpToAnyLength) {
  Format("1", 1);
  const std::vector<std::string> three = {AddDisk(8 * kMiB), AddDisk(8 * kMiB),
                                          AddDisk(8 * kMiB)};
  ASSERT_OK(Attach(registry, 1, ParseShape("stripe(1,2,3)", three).value()));
  EXPECT_EQ(Text(), "MIRROR(1,CONCAT(STRIPE(2?,3?,4?),2?))");
  EXPECT_OK(CheckVolume(registry, 1));
}

TEST_F(LayoutTest, OfThreeHomeDisksTwoAreNotLostInOneStep) {
  Format("mirror(1,2,3)", 3);
  EXPECT_FALSE(CanLose(registry, {"1", "2"}));
  Fail("1");
  EXPECT_TRUE(CanLose(registry, {"2"}));
}

TEST_F(LayoutTest, RegistriesThatHaveEachGoneOnAloneDescendFromNeither) {
  const auto common = FromText<Registry>("generation: 5");
  const auto ran_on = FromText<Registry>("generation: 6");
  const auto degraded =
      FromText<Registry>("generation: 9 forks { id: 1 from_generation: 5 }");
  const auto rival =
      FromText<Registry>("generation: 7 forks { id: 2 from_generation: 5 }");
  for (const Registry& later : {ran_on, degraded, rival}) {
    EXPECT_TRUE(Descends(later, common));
    EXPECT_FALSE(Descends(common, later));
    for (const Registry& other : {ran_on, degraded, rival}) {
      EXPECT_EQ(Descends(later, other),
                later.generation() == other.generation());
    }
  }
}

}  // namespace
}  // namespace covey::volume
