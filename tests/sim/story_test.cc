// Stories for two clients, which random calls would seldom tell.

#include "base/log.h"
#include "tests/sim/sim_cluster.h"
#include "tests/support/matchers.h"

namespace covey::testing {
namespace {

using model::kRootInode;
using ::testing::IsEmpty;

class StoryTest : public ::testing::Test {
 protected:
  StoryTest() { SetLogLevel(LogLevel::kOff); }
  ~StoryTest() override { SetLogLevel(LogLevel::kInfo); }

  template <typename Work>
  auto Do(Work work) {
    return cluster_.sim().RunUntilDone(std::move(work));
  }
  InodeId MakeFile(const std::string& name, const std::string& data) {
    const InodeId id = Do(a_.Create(kRootInode, name)).value();
    EXPECT_OK(Do(a_.Write(id, 0, data)));
    return id;
  }

  SimCluster cluster_{1, 8 * kMiB};
  TestMount& a_ = cluster_.Mount();
  TestMount& b_ = cluster_.Mount();
};

TEST_F(StoryTest, ChangesThatNobodySyncedAreDurableWithinFiveSeconds) {
  const InodeId made = MakeFile("made", "new data");
  const InodeId old = MakeFile("old", "before");
  ASSERT_OK(Do(a_.Sync(old)));
  ASSERT_OK(Do(a_.Write(made, 8, "!")));
  ASSERT_OK(Do(a_.Write(old, 0, "after.")));
  const timespec mtime = Do(a_.Stat(old))->st_mtim;
  cluster_.sim().RunFor(5s);
  cluster_.CutPower();

  TestMount& mount = cluster_.Mount();
  EXPECT_EQ(Do(mount.Stat(old))->st_mtim.tv_nsec, mtime.tv_nsec);
  EXPECT_EQ(Do(mount.Read(made)).value(), "new data!");
  EXPECT_EQ(Do(mount.Read(old)).value(), "after.");
}

TEST_F(StoryTest, WhatAnotherNodeHasSeenSurvivesAPowerCut) {
  const InodeId id = MakeFile("file", "seen");
  ASSERT_EQ(Do(b_.Lookup(kRootInode, "file")).value(), id);
  cluster_.CutPower();
  EXPECT_EQ(Do(cluster_.Mount().Read(id)).value(), "seen");
}

TEST_F(StoryTest, FsyncOfADirectoryCoversAnotherNodesNames) {
  ASSERT_OK(Do(b_.Stat(kRootInode)));
  const InodeId id = Do(a_.Create(kRootInode, "file")).value();
  ASSERT_OK(Do(b_.client().Sync(kRootInode, /*data_only=*/false)));
  cluster_.CutPower();
  EXPECT_EQ(Do(cluster_.Mount().Lookup(kRootInode, "file")).value(), id);
}

TEST_F(StoryTest, InodeIsFoundByNumberBeforeItsCreatorHasSentIt) {
  EXPECT_EQ(Do(b_.Read(MakeFile("file", "unsent"))).value(), "unsent");
}

TEST_F(StoryTest, ReadUnderSharedAccessLeavesNoPageForOthersToOutdate) {
  const std::string old_block(kBlockBytes, 'x');
  const std::string new_block(kBlockBytes, 'y');
  const InodeId id = MakeFile("file", old_block + old_block);
  ASSERT_OK(Do(a_.Sync(id)));
  const auto shared = Do(a_.client().Use(id, mdc::Access::kShared));
  ASSERT_OK(Do(b_.Stat(id)));
  cluster_.disk().SetLatency(10s);
  Scope scope(cluster_.sim());
  auto read =
      Start(scope, a_.client().reader().Read(
                       id, {0, 1}, {.keep = true, .update_atime = false}));
  cluster_.disk().SetLatency(0s);
  ASSERT_OK(Do(b_.Read(id, {0, 1}, mdc::Access::kShared)));
  ASSERT_OK(Do(std::move(read)));
  ASSERT_OK(Do(b_.WriteDirect(id, 0, new_block)));
  EXPECT_EQ(Do(a_.Read(id, {0, 1}, mdc::Access::kShared)).value(), "y");
}

TEST_F(StoryTest, WhatTwoNodesHaveFilledSurvivesOnceItsSizeIsSeen) {
  const InodeId id = MakeFile("file", "");
  std::string expected(40 * kBlockBytes, 'b');
  expected.replace(0, 20 * kBlockBytes, 20 * kBlockBytes, 'a');
  for (uint64_t block = 0; block < 20; block++) {
    ASSERT_OK(Do(b_.WriteDirect(id, (20 + block) * kBlockBytes,
                                std::string(kBlockBytes, 'b'))));
    ASSERT_OK(Do(a_.WriteDirect(id, block * kBlockBytes,
                                std::string(kBlockBytes, 'a'))));
  }
  EXPECT_TRUE(cluster_.seen().contains("claim"));
  EXPECT_FALSE(cluster_.seen().contains("map_shared"));
  const struct stat seen = Do(a_.Stat(id)).value();
  EXPECT_EQ(seen.st_size, expected.size());
  EXPECT_EQ(seen.st_blocks * 512, expected.size());
  cluster_.CutPower();
  EXPECT_EQ(Do(cluster_.Mount().Read(id)).value(), expected);
}

TEST_F(StoryTest, PreallocatedFileCanBeWrittenAnywhereOnAFullFilesystem) {
  const InodeId id = MakeFile("file", "");
  const uint64_t blocks = Do(a_.client().GetUsage())->free_blocks();
  ASSERT_OK(Do(a_.Allocate(id, {0, blocks * kBlockBytes}, {}, false)));
  ASSERT_THAT(Do(b_.Create(kRootInode, "more")), FailsWith(ENOSPC));
  for (uint64_t block = 0; block < blocks; block += 2) {
    ASSERT_OK(Do(b_.Write(id, block * kBlockBytes, "x")));
  }
  EXPECT_OK(Do(b_.Sync(id)));
}

TEST_F(StoryTest, WorkUnderWriteTokensWaitsForNoMessage) {
  MakeFile("first", "x");
  const Instant before = cluster_.sim().Now();
  const InodeId id = MakeFile("second", "y");
  ASSERT_OK(Do(a_.Rename(kRootInode, "second", kRootInode, "third")));
  ASSERT_OK(Do(a_.Remove(kRootInode, "first")));
  ASSERT_EQ(Do(a_.Read(id)).value(), "y");
  EXPECT_EQ(cluster_.sim().Now(), before);
}

TEST_F(StoryTest, CreatingInADirectoryThatOutgrowsTheCacheLooksNothingUp) {
  TestMount& small = cluster_.Mount(128 * kKiB);
  for (int i = 0; i < 3000; i++) {
    ASSERT_OK(Do(small.Create(kRootInode, absl::StrCat("file", i))));
  }
  EXPECT_FALSE(cluster_.seen().contains("lookup"));
  EXPECT_THAT(Do(small.Create(kRootInode, "file7")), FailsWith(EEXIST));
  EXPECT_TRUE(cluster_.seen().contains("lookup"));
}

TEST_F(StoryTest, FailedWritebackIsReportedOnceByFsyncOnAnotherNode) {
  const InodeId id = MakeFile("file", "doomed");
  cluster_.disk().FailNext(MemoryDisk::Op::kWrite);
  EXPECT_THAT(Do(b_.Sync(id)), FailsWith(EIO));
  EXPECT_OK(Do(b_.Sync(id)));
  EXPECT_EQ(Do(b_.Read(id)).value(), "");
  EXPECT_THAT(Do(a_.client().SyncAll()), FailsWith(EIO));
  ASSERT_OK(cluster_.Restart());
  EXPECT_THAT(cluster_.Check(), IsEmpty());
}

TEST_F(StoryTest, FileWhoseDataWasLostDoesNotReplaceAnother) {
  const InodeId good = MakeFile("target", "good");
  ASSERT_OK(Do(a_.Sync(good)));
  const InodeId bad = MakeFile("new", "doomed");
  cluster_.disk().FailNext(MemoryDisk::Op::kWrite);
  cluster_.sim().RunFor(5s);
  ASSERT_NE(bad, good);
  EXPECT_THAT(Do(b_.Rename(kRootInode, "new", kRootInode, "target")),
              FailsWith(EIO));
  EXPECT_EQ(Do(a_.Lookup(kRootInode, "target")).value(), good);
}

TEST_F(StoryTest, DiskErrorsReachReadsAndDirectWrites) {
  const std::string block(kBlockBytes, 'x');
  const InodeId id = MakeFile("file", block + block);
  ASSERT_OK(Do(a_.Sync(id)));
  cluster_.disk().FailNext(MemoryDisk::Op::kRead);
  EXPECT_THAT(Do(b_.Read(id)), FailsWith(EIO));
  for (const uint64_t offset : {uint64_t{0}, 10 * kBlockBytes}) {
    cluster_.disk().FailNext(MemoryDisk::Op::kWrite);
    EXPECT_THAT(Do(b_.WriteDirect(id, offset, block)), FailsWith(EIO));
  }
  EXPECT_EQ(Do(a_.Read(id)).value(), block + block);
}

TEST_F(StoryTest, FailedFlushStopsThatClientAndFreesItsTokens) {
  const InodeId id = MakeFile("file", "x");
  ASSERT_OK(Do(a_.Sync(id)));
  ASSERT_OK(Do(a_.Write(id, 1, "y")));
  cluster_.disk().FailNext(MemoryDisk::Op::kFlush);
  EXPECT_THAT(Do(a_.Sync(id)), FailsWith(EIO));
  EXPECT_THAT(Do(a_.Stat(id)), FailsWith(EIO));
  EXPECT_EQ(Do(b_.Read(id)).value(), "x");
}

TEST_F(StoryTest, StoreErrorWakesEveryoneWhoWaits) {
  const InodeId id = MakeFile("file", "x");
  proto::FileLock lock;
  lock.set_inode(id);
  lock.set_type(proto::FileLock::WRITE);
  lock.set_end(1);
  ASSERT_OK(Do(a_.client().locks().Set(lock, false, 1)));
  Scope scope(cluster_.sim());
  auto for_lock = Start(scope, b_.client().locks().Set(lock, true, 1));
  cluster_.store().FailAfter(0);
  auto for_token = Start(scope, b_.Lookup(kRootInode, "file"));

  EXPECT_THAT(Do(a_.Sync(id)), FailsSaying("store"));
  EXPECT_THAT(Do(std::move(for_lock)), FailsWith(EIO));
  EXPECT_THAT(Do(std::move(for_token)), FailsWith(EIO));
}

TEST_F(StoryTest, CancelledWaitGivesEintrAndLeavesTheTokensUsable) {
  const InodeId id = MakeFile("file", "x");
  ASSERT_OK(Do(a_.Sync(id)));
  StatusOr<mdc::Held> held =
      Do(a_.client().cache().Acquire(id, tokens::Write(mdc::kSize)));
  Cancellation cancellation;
  Scope scope(cluster_.sim());
  auto wait = Start(scope, b_.client().attributes().Get(id, &cancellation));
  cluster_.sim().RunFor(1s);
  cancellation.Cancel();
  EXPECT_THAT(Do(std::move(wait)), FailsWith(EINTR));

  held = mdc::Held();
  EXPECT_EQ(Do(b_.Stat(id))->st_size, 1);
}

TEST_F(StoryTest, SpaceGrantedToOneNodeIsFoundForAnother) {
  const InodeId id = MakeFile("file", "x");
  const uint64_t free_blocks = Do(b_.client().GetUsage())->free_blocks();
  const std::string all(free_blocks * kBlockBytes, 'y');
  EXPECT_OK(Do(b_.Write(id, kBlockBytes, all)));
  EXPECT_THAT(Do(a_.Write(id, kGiB, "z")), FailsWith(ENOSPC));
  EXPECT_OK(Do(b_.Sync(id)));

  ASSERT_OK(Do(a_.Remove(kRootInode, "file")));
  EXPECT_EQ(Do(b_.client().GetUsage())->free_blocks(), free_blocks + 1);
}

}  // namespace
}  // namespace covey::testing
