// The rules that need no View: splices, ACLs, inheritance and timestamps.
#include <random>

#include "model/acl.h"
#include "model/extent.h"
#include "model/inherit.h"
#include "model/inode.h"
#include "model/test_acl.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"

namespace covey::model {
namespace {

using testing::FailsWith;
using testing::FromText;

constexpr uint64_t kFileBlocks = 24;
// For each block of a file: its volume block, or 0, and whether unwritten.
using FlatMap = std::array<std::pair<uint64_t, bool>, kFileBlocks>;

void Paint(FlatMap& flat, const Extent& extent) {
  for (uint64_t i = 0; i < extent.file.length(); i++) {
    flat.at(extent.file.begin + i) = {extent.volume_block + i,
                                      extent.unwritten};
  }
}

RangeSet VolumeBlocks(const FlatMap& flat, const FlatMap& except) {
  RangeSet blocks;
  for (const auto& [block, _] : flat) blocks.Add({block, block + 1});
  for (const auto& [block, _] : except) blocks.Remove({block, block + 1});
  blocks.Remove({0, 1});
  return blocks;
}

TEST(SpliceTest, AgreesWithAFlatArrayAndLeavesNothingToMerge) {
  std::mt19937 random(1);
  FlatMap flat{};
  std::map<uint64_t, Extent> extents;
  for (int round = 0; round < 3000; round++) {
    const uint64_t begin = random() % kFileBlocks;
    const Range blocks = {begin,
                          std::min(kFileBlocks, begin + 1 + (random() % 6))};
    const FlatMap before = flat;
    std::optional<Extent> replacement;
    if (const uint64_t region = random() % 3; region != 0) {
      replacement = {blocks, (100 * region) + begin, random() % 2 == 0};
      Paint(flat, *replacement);
    } else {
      std::fill_n(&flat.at(begin), blocks.length(), FlatMap::value_type());
    }
    std::vector<Extent> nearby;
    for (const auto& [end, old] : extents) {
      if (end >= begin && old.file.begin <= blocks.end) nearby.push_back(old);
    }
    const Splice splice = PlanSplice(nearby, blocks, replacement);
    for (const Extent& old : splice.removed) extents.erase(old.file.end);
    for (const Extent& added : splice.added) extents[added.file.end] = added;

    FlatMap actual{};
    Extent last;
    for (const auto& [end, next] : extents) {
      ASSERT_GE(next.file.begin, last.file.end);
      ASSERT_FALSE(last.file.end == next.file.begin &&
                   last.volume().end == next.volume_block &&
                   last.unwritten == next.unwritten);
      Paint(actual, last = next);
    }
    ASSERT_EQ(actual, flat);
    ASSERT_EQ(splice.taken.ranges(), VolumeBlocks(flat, before).ranges());
    ASSERT_EQ(splice.freed.ranges(), VolumeBlocks(before, flat).ranges());
  }
}

TEST(SpliceTest, ExtentThatIsEmptyOrPassesTheLimitIsRefused) {
  const Extent last = {{kMaxFileBlocks - 1, kMaxFileBlocks}, 5};
  EXPECT_EQ(FromProto(ToProto(last)), last);
  EXPECT_FALSE(FromProto(ToProto(Extent{{3, 3}, 5})));
  EXPECT_FALSE(FromProto(ToProto(Extent{{3, kMaxFileBlocks + 1}, 0})));
  EXPECT_FALSE(FromProto(ToProto(Extent{{0, 2}, UINT64_MAX})));
}

TEST(AclTest, MaskStandsForTheGroupInTheMode) {
  ASSERT_OK_AND_ASSIGN(Acl acl, Acl::Parse(ExtendedAcl(0751)));
  EXPECT_EQ(acl.mode(), 0751);
  EXPECT_FALSE(acl.IsMinimal());
  acl.SetMode(0604);
  EXPECT_EQ(acl.Serialize(), ExtendedAcl(0604));
  EXPECT_EQ(Acl::Parse(MinimalAcl(0640))->mode(), 0640);
}

TEST(AclTest, EveryTruncationIsRefused) {
  const std::string whole = ExtendedAcl(0777);
  for (size_t length = 0; length < whole.size(); length++) {
    EXPECT_THAT(Acl::Parse(whole.substr(0, length)), FailsWith(EINVAL));
  }
}

proto::Create Inherited(uint32_t mode, const std::optional<std::string>& acl,
                        uint32_t directory_mode = 0755) {
  proto::Inode directory;
  directory.set_mode(S_IFDIR | directory_mode);
  directory.set_gid(7);
  proto::Create create;
  create.mutable_initial()->set_mode(mode);
  EXPECT_OK(Inherit(directory, acl, /*umask=*/027, create));
  return create;
}

TEST(InheritTest, DefaultAclTakesThePlaceOfTheUmask) {
  EXPECT_EQ(Inherited(S_IFREG | 0666, {}).initial().mode(), S_IFREG | 0640);
  const proto::Create file = Inherited(S_IFREG | 0666, ExtendedAcl(0775));
  EXPECT_EQ(file.initial().mode(), S_IFREG | 0664);
  ASSERT_EQ(file.xattrs_size(), 1);
  EXPECT_EQ(file.xattrs(0).value(), ExtendedAcl(0664));
  const proto::Create directory = Inherited(S_IFDIR | 0777, MinimalAcl(0770));
  ASSERT_EQ(directory.xattrs_size(), 1);
  EXPECT_EQ(directory.xattrs(0).name(), kDefaultAcl);
  const proto::Create link = Inherited(S_IFLNK | 0777, ExtendedAcl(0700));
  EXPECT_EQ(link.initial().mode(), S_IFLNK | 0777);
  EXPECT_EQ(link.xattrs_size(), 0);
}

TEST(InheritTest, SetgidDirectoryGivesItsGroupToAllAndItsBitToDirectories) {
  EXPECT_EQ(Inherited(S_IFREG, {}).initial().gid(), 0);
  EXPECT_EQ(Inherited(S_IFREG, {}, 02755).initial().gid(), 7);
  EXPECT_EQ(Inherited(S_IFREG, {}, 02755).initial().mode(), S_IFREG);
  EXPECT_EQ(Inherited(S_IFDIR, {}, 02755).initial().mode(), S_IFDIR | S_ISGID);
}

proto::Inode Stamped(Duration atime, Duration mtime, Duration ctime) {
  proto::Inode inode;
  *inode.mutable_atime() = TimeOf(atime);
  *inode.mutable_mtime() = TimeOf(mtime);
  *inode.mutable_ctime() = TimeOf(ctime);
  return inode;
}

TEST(TimesTest, CtimeRisesEvenWhenTheClockIsBehind) {
  proto::Inode inode = Stamped(0s, 0s, 10s - 1ns);
  StampModification(inode, TimeOf(-1ns));
  EXPECT_EQ(inode.DebugString(), Stamped(0s, -1ns, 10s).DebugString());
  EXPECT_EQ(inode.mtime().seconds(), -1);
}

TEST(TimesTest, LatestTimesWinInEitherOrder) {
  const auto a = FromText<proto::Touch>(
      "atime { seconds: 9 } mtime { seconds: 5 } ctime { seconds: 5 }");
  const auto b = FromText<proto::Touch>(
      "atime { seconds: 2 } mtime { seconds: 4 } ctime { seconds: 6 }");
  for (const auto& [first, second] : {std::pair(a, b), std::pair(b, a)}) {
    proto::Inode inode = Stamped(1s, 1s, 1s);
    MergeTimes(inode, first);
    MergeTimes(inode, second);
    EXPECT_EQ(inode.DebugString(), Stamped(9s, 4s, 6s).DebugString());
  }
}

TEST(TimesTest, RelatimeMovesAfterAChangeOrADay) {
  EXPECT_FALSE(IsAtimeDue(Stamped(5s, 4s, 4s), TimeOf(23h)));
  EXPECT_TRUE(IsAtimeDue(Stamped(5s, 4s, 4s), TimeOf(24h + 5s)));
  EXPECT_TRUE(IsAtimeDue(Stamped(5s, 5s, 4s), TimeOf(9s)));
  EXPECT_TRUE(IsAtimeDue(Stamped(5s, 4s, 6s), TimeOf(9s)));
  EXPECT_FALSE(IsAtimeDue(Stamped(5s, 99s, 4s), TimeOf(9s)));
  EXPECT_FALSE(IsAtimeDue(Stamped(5s, 6s, 6s), TimeOf(4s)));
}

}  // namespace
}  // namespace covey::model
