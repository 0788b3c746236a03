#include <gtest/gtest.h>

#include "base/log.h"
#include "tests/support/matchers.h"
#include "volume/snapshot/scratch_volume.h"
#include "volume/snapshot/test_rig.h"

namespace covey::snapshot {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using Op = testing::MemoryDisk::Op;

constexpr uint64_t kRegionBytes = 16 * kKiB;
constexpr uint64_t kBaseBytes = 4 * kMiB;

class KeeperTest : public ::testing::Test {
 protected:
  KeeperTest() {
    SetLogLevel(LogLevel::kOff);
    rig_.base->Poke(0, std::string(kBaseBytes, 'o'));
  }

  template <typename Work>
  auto Run(Work work) {
    return rig_.sim.RunUntilDone(std::move(work));
  }
  void Take(uint32_t number, bool writable = false) {
    ASSERT_OK(Run(rig_.Create(number, kRegionBytes, writable)));
  }
  // Of the first block of that region, and that many regions more.
  void Write(uint32_t number, uint64_t region, char byte, uint64_t more = 0) {
    ASSERT_OK(Run(
        rig_.Write(number, region * kRegionBytes,
                   std::string(kBlockBytes + (more * kRegionBytes), byte))));
  }
  StatusOr<std::string> TryRead(uint32_t number, uint64_t region) {
    return Run(rig_.Read(number, {region * kRegionBytes,
                                  (region * kRegionBytes) + kBlockBytes}));
  }
  char Read(uint32_t number, uint64_t region) {
    return TryRead(number, region).value().front();
  }
  std::vector<uint64_t> RegionsCopied() {
    std::vector<uint64_t> counts;
    const proto::SnapshotListing listing = rig_.Listing();
    for (const proto::Snapshot& about : listing.snapshots())
      counts.push_back(about.used_bytes() / kRegionBytes);
    return counts;
  }
  uint64_t RepositoryRequests() const {
    const auto& counters = rig_.disk->counters();
    return counters.reads + counters.writes + counters.flushes;
  }

  Rig rig_{/*seed=*/1, kBaseBytes, 2 * kMiB, 3 * kMiB};
};

using Counts = std::vector<uint64_t>;

TEST_F(KeeperTest, OnlyARegionsFirstWriteCostsAnythingAndFreeRegionsNothing) {
  rig_.free.Add({10 * kRegionBytes, kBaseBytes});
  Take(1);
  Write(0, 0, 'a');
  const uint64_t requests = RepositoryRequests();
  // With no keeper, a write that had to ask would wait for ever.
  rig_.node->link().Disconnect();
  Write(0, 0, 'b');
  Write(0, 20, 'b', 100);
  EXPECT_EQ(RepositoryRequests(), requests);
  rig_.node->Begin();
  EXPECT_EQ(RegionsCopied(), Counts({1}));
  EXPECT_EQ(Read(1, 0), 'o');
}

TEST_F(KeeperTest,
       ARegionIsCopiedOnlyToTheNewestAndHandedDownWhenThatIsDeleted) {
  for (const uint32_t number : {1, 2, 3}) Take(number);
  Write(0, 0, 'a');
  EXPECT_EQ(RegionsCopied(), Counts({0, 0, 1}));
  ASSERT_OK(Run(rig_.Delete(3)));
  EXPECT_EQ(RegionsCopied(), Counts({0, 1}));
  EXPECT_EQ(Read(1, 0), 'o');
}

TEST_F(KeeperTest, WhatIsFreeInTheNewestIsKeptForAnOlderOneAndNoLonger) {
  Take(1);
  rig_.free.Add({0, kRegionBytes});
  Take(2);
  Write(0, 0, 'a');
  EXPECT_EQ(Read(1, 0), 'o');
  EXPECT_EQ(RegionsCopied(), Counts({0, 1}));
  ASSERT_OK(Run(rig_.Delete(1)));
  EXPECT_EQ(RegionsCopied(), Counts({0}));
}

TEST_F(KeeperTest,
       AWriteToASnapshotLeavesTheOlderOneItsContentsInAllThreeCases) {
  Take(1);
  Write(0, 0, 'a');  // The older one has region 0.
  Take(2, /*writable=*/true);
  Write(0, 1, 'a');  // The written one has region 1, and neither has region 2.
  for (const uint64_t region : {0, 1, 2}) {
    Write(2, region, 'w');
    EXPECT_EQ(Read(1, region), 'o');
    EXPECT_EQ(Read(2, region), 'w');
    EXPECT_EQ(Read(0, region), region < 2 ? 'a' : 'o');
  }
  EXPECT_EQ(RegionsCopied(), Counts({3, 3}));
  EXPECT_THAT(Run(rig_.Write(1, 0, std::string(kBlockBytes, 'w'))),
              FailsWith(EROFS));
}

TEST_F(KeeperTest, AReadOfTheBaseIsMadeAgainIfThatIsOverwrittenMeanwhile) {
  Take(1);
  bool overtaken = false;
  rig_.base->SetFault([&](Op op, uint64_t, uint64_t) {
    if (op == Op::kRead && !std::exchange(overtaken, true)) {
      Write(0, 0, 'a');
    }
    return false;
  });
  EXPECT_EQ(Read(1, 0), 'o');
  EXPECT_EQ(Read(0, 0), 'a');
}

TEST_F(KeeperTest, AKeeperThatHasBeenReplacedVouchesForNoRead) {
  Take(1);
  const auto successor = rig_.NewNode();
  ASSERT_OK(Run(successor->origin().Write(0, {Buffer::Zeroed(kBlockBytes)})));
  EXPECT_THAT(TryRead(1, 0), FailsWith(ESTALE));
}

TEST_F(KeeperTest, TheOldestIsDroppedOnceTheRepositoryCannotGrow) {
  Take(1);
  Write(0, 0, 'a', 80);
  EXPECT_GT(rig_.repository_bytes, 2 * kMiB);
  Take(2);
  Write(0, 0, 'b', 80);
  EXPECT_THAT(TryRead(1, 200), FailsSaying("snapshot '1' was dropped"));
  EXPECT_EQ(Read(2, 79), 'a');
  Write(0, 0, 'c', 250);
  rig_.CutPower();
  EXPECT_EQ(rig_.Listing().dropped_size(), 2);
}

TEST_F(KeeperTest, ARestoreDropsANewerSnapshotRatherThanItsOwn) {
  Take(1);
  Write(0, 0, 'a', 80);
  Take(2);
  rig_.node->Begin(/*restoring=*/1);
  EXPECT_THAT(Run(rig_.Delete(1)), FailsWith(EBUSY));
  EXPECT_THAT(Run(rig_.Write(0, 0, std::string(kBlockBytes, 'x'))),
              FailsWith(EIO));
  ASSERT_OK(Run(rig_.Restore(1)));
  EXPECT_EQ(rig_.base->Peek(0, kBaseBytes), std::string(kBaseBytes, 'o'));
  EXPECT_EQ(Read(1, 79), 'o');
  EXPECT_THAT(TryRead(2, 0), FailsWith(EIO));
}

TEST_F(KeeperTest, ARestoreNeedsNoRoomForItsOwnSnapshot) {
  ASSERT_OK(Run(rig_.Create(1, kMiB)));
  Take(2);
  for (const uint64_t region : {0, 64, 128, 192}) Write(0, region, 'a');
  ASSERT_OK(Run(rig_.Delete(2)));
  rig_.node->Begin(/*restoring=*/1);
  ASSERT_OK(Run(rig_.Restore(1)));
  EXPECT_EQ(RegionsCopied(), Counts({4}));
  EXPECT_EQ(Read(0, 192), 'o');
}

TEST_F(KeeperTest, ARestoreThatHasBeenTakenOverWritesNoMore) {
  Take(1);
  Take(2);
  rig_.node->Begin(/*restoring=*/2);
  EXPECT_THAT(
      Run(rig_.node->link().WriteBase(
          *rig_.base, 0, {Buffer::Uninitialized(kBlockBytes)}, /*restores=*/1)),
      FailsSaying("called off"));
}

TEST_F(KeeperTest, AFreeMapThatDoesNotFitCostsNoSnapshot) {
  Take(1);
  Write(0, 0, 'a', 100);
  for (uint64_t run = 0; run < 20000; run++)
    rig_.free.Add(BytesOfRun(1024 + (2 * run), 1));
  Status taken;
  do {
    taken = Run(rig_.Create(2, kBlockBytes));
  } while (ErrnoOf(taken) == EAGAIN);
  ASSERT_OK(taken);
  EXPECT_EQ(Read(1, 0), 'o');
}

TEST_F(KeeperTest, AnErrorOfTheRepositoryFailsTheWriteAndChangesNoSnapshot) {
  Take(1);
  // The copy and its flush, and then the log's two writes and its flush.
  for (int failing = 0; failing < 5; failing++) {
    int requests = 0;
    rig_.disk->SetFault(
        [&](Op, uint64_t, uint64_t) { return requests++ == failing; });
    EXPECT_THAT(Run(rig_.Write(0, failing * kRegionBytes,
                               std::string(kBlockBytes, 'a'))),
                FailsWith(EIO));
    rig_.disk->SetFault(nullptr);
    EXPECT_EQ(Read(0, failing), 'o');
    Write(0, failing, 'a');
  }
  ASSERT_OK(Run(rig_.base->Flush()));
  rig_.CutPower();
  for (int region = 0; region < 5; region++) EXPECT_EQ(Read(1, region), 'o');
}

TEST_F(KeeperTest, TheLogIsRewrittenAsItGrowsAndTakesNoMoreRoom) {
  Take(1);
  Write(0, 0, 'a');
  const uint64_t used_bytes = rig_.Listing().used_bytes();
  for (uint32_t number = 2; number < 500; number++) {
    Take(number);
    ASSERT_OK(Run(rig_.Delete(number)));
  }
  rig_.CutPower();
  EXPECT_EQ(rig_.Listing().used_bytes(), used_bytes);
  EXPECT_EQ(Read(1, 0), 'o');
}

TEST_F(KeeperTest, ADamagedLogLosesTheSnapshotsAloudAndLetsTheBaseBeWritten) {
  Take(1);
  Write(0, 0, 'a');
  Write(0, 1, 'a');
  rig_.disk->Poke(4 * kBlockBytes, "rot");  // The record of the first copy.
  rig_.Boot();
  Write(0, 2, 'a');
  rig_.CutPower();
  EXPECT_THAT(rig_.Listing().damage(), ::testing::HasSubstr("block 4"));
  EXPECT_THAT(TryRead(1, 0), FailsWith(ENOENT));
}

TEST_F(KeeperTest, EitherRootMayBeLost) {
  Take(1);
  Write(0, 0, 'a');
  for (const uint64_t root : {0, 1}) {
    rig_.disk->Poke((root * kBlockBytes) + 20, "rot");
    rig_.Boot();
    EXPECT_EQ(Read(1, 0), 'o');
  }
}

TEST_F(KeeperTest, AnEmptyRepositoryIsSealed) {
  Take(1);
  EXPECT_OK(Run(rig_.Create(1)));
  ASSERT_OK(Run(rig_.Delete(1)));
  rig_.CutPower();
  EXPECT_THAT(Run(rig_.Create(2)), FailsWith(ESTALE));
}

TEST_F(KeeperTest, AScratchVolumeShowsWhatItIsGivenAndPassesNoneOfItOn) {
  ScratchVolume scratch(rig_.sim, *rig_.base);
  ASSERT_OK(Run(scratch.Write(kBlockBytes, {Buffer::Zeroed(kBlockBytes)})));
  const Buffer data = Buffer::Uninitialized(3 * kBlockBytes);
  ASSERT_OK(Run(scratch.Read(0, data)));
  const std::string old(kBlockBytes, 'o');
  EXPECT_EQ(data.view(), old + std::string(kBlockBytes, '\0') + old);
  EXPECT_EQ(rig_.base->counters().writes, 0);
}

}  // namespace
}  // namespace covey::snapshot
