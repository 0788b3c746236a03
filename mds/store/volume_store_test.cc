#include "mds/store/volume_store.h"

#include <future>
#include <vector>

#include "mds/store/test_rig.h"

namespace covey::mds {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using Op = MemoryDisk::Op;

class VolumeStoreTest : public ::testing::Test {
 protected:
  static constexpr size_t kValueBytes = 200;
  static constexpr uint64_t kKeysPerBatch = 500;

  Status PutBatch(uint64_t number) {
    Batch batch;
    for (uint64_t i = 0; i < kKeysPerBatch; i++) {
      const uint64_t key = (number * kKeysPerBatch) + i;
      batch.Put(NumberedKey(key), Noise(key, kValueBytes));
    }
    return rig_.Commit(*store_, batch);
  }
  Status DeleteBatch(uint64_t number) {
    Batch batch;
    for (uint64_t i = 0; i < kKeysPerBatch; i++) {
      batch.Delete(NumberedKey((number * kKeysPerBatch) + i));
    }
    return rig_.Commit(*store_, batch);
  }
  void Crash() {
    store_->Abandon();
    store_.reset();
    rig_.Replace(rig_.PowerCut());
  }
  uint64_t Changes() {
    const MemoryDisk::Counters counters = rig_.counters();
    return counters.writes + counters.flushes;
  }

  StoreRig rig_;
  std::unique_ptr<Store> store_ = rig_.Open().value();
};

TEST_F(VolumeStoreTest, ApplyCostsNoIoAndSyncOneWriteAndOneFlush) {
  ASSERT_OK(rig_.Commit(*store_, PutOne("first", "1")));
  const MemoryDisk::Counters before = rig_.counters();
  for (int i = 0; i < 100; i++) {
    ASSERT_OK(store_->Apply(PutOne(NumberedKey(i), Noise(i, 100))));
  }
  EXPECT_EQ(Changes(), before.writes + before.flushes);

  ASSERT_OK(rig_.Await(store_->Sync()));
  ASSERT_OK(rig_.Await(store_->Sync()));
  EXPECT_EQ(rig_.counters().writes, before.writes + 1);
  EXPECT_EQ(rig_.counters().flushes, before.flushes + 1);
}

TEST_F(VolumeStoreTest, ClosingMakesEverythingDurable) {
  ASSERT_OK(store_->Apply(PutOne("a", "1")));
  store_.reset();
  rig_.Replace(rig_.PowerCut());
  EXPECT_EQ(rig_.Open().value()->Get("a").value(), "1");
}

TEST_F(VolumeStoreTest, ReadOnlyOpenRecoversWithoutWriting) {
  ASSERT_OK(rig_.Commit(*store_, PutOne("a", "1")));
  Crash();
  ASSERT_OK_AND_ASSIGN(store_, rig_.Open({.read_only = true}));
  EXPECT_EQ(store_->Get("a").value(), "1");
  EXPECT_THAT(store_->Apply(PutOne("b", "2")), FailsWith(EROFS));
  store_.reset();
  EXPECT_EQ(Changes(), 0);
}

TEST_F(VolumeStoreTest, FormatLeavesNothingOfTheOldStore) {
  for (int i = 0; i < 10; i++) ASSERT_OK(PutBatch(i));
  Crash();
  ASSERT_OK(rig_.Format());
  ASSERT_OK_AND_ASSIGN(store_, rig_.Open());
  ASSERT_OK(rig_.Commit(*store_, PutOne("new", "1")));
  Crash();
  EXPECT_EQ(ReadAll(*rig_.Open().value()).value(), (Contents{{"new", "1"}}));
}

TEST_F(VolumeStoreTest, ManySmallSyncsKeepTheLogShortAndNeedNoPool) {
  for (int i = 0; i < 10'000; i++) {
    ASSERT_OK(rig_.Commit(*store_, PutOne(NumberedKey(i), "v")));
  }
  Crash();
  ASSERT_OK_AND_ASSIGN(store_, rig_.Open());
  // The log is read twice, to find its end and to replay it.
  EXPECT_LT(rig_.counters().read_bytes, 16 * kMiB);
  EXPECT_EQ(ReadAll(*store_).value().size(), 10'000);
}

TEST_F(VolumeStoreTest, FullVolumeTakesDeletionsAndGetsItsSpaceBack) {
  const auto pool = StoreRig::ShareVolume(*store_);
  const uint64_t empty_blocks = store_->OwnedBlocks().total();
  constexpr uint64_t kBatches = 300;
  for (uint64_t i = 0; i < kBatches; i++) ASSERT_OK(PutBatch(i));
  EXPECT_GT(store_->OwnedBlocks().total(), 2 * empty_blocks);

  // Files take all that they may, and the store is reopened like that.
  const auto taken = pool->Take(UINT64_MAX, SIZE_MAX, store_->HeadroomBlocks());
  Crash();
  ASSERT_OK_AND_ASSIGN(store_, rig_.Open());
  const auto rest = std::make_shared<SpacePool>();
  rest->Give({0, StoreRig::kVolumeBlocks});
  for (const Range run : taken) {
    EXPECT_FALSE(store_->OwnedBlocks().Overlaps(run));
    rest->Exclude(run);
  }
  store_->ShareSpace(rest);
  const uint64_t full_blocks = rest->total_blocks();

  for (uint64_t i = 0; i < kBatches; i++) ASSERT_OK(DeleteBatch(i));
  // Further syncs push the last deletions out of the log.
  for (int i = 0; store_->OwnedBlocks().total() > BlocksFor(34 * kMiB); i++) {
    ASSERT_LT(i, 20'000);
    ASSERT_OK(rig_.Commit(*store_, PutOne("tick", "")));
  }
  store_.reset();
  EXPECT_GT(rest->total_blocks(), full_blocks + BlocksFor(20 * kMiB));
}

TEST_F(VolumeStoreTest, GrowsIntoAPoolOfSingleBlocksAndWritesNowhereElse) {
  const uint64_t first = store_->OwnedBlocks().total();
  const auto pool = std::make_shared<SpacePool>();
  for (uint64_t block = first; block < StoreRig::kVolumeBlocks; block += 2) {
    pool->Give({block, block + 1});
  }
  store_->ShareSpace(pool);
  rig_.OnDisk([&](MemoryDisk& disk) {
    disk.SetFault([first](Op, uint64_t offset_bytes, uint64_t length_bytes) {
      const uint64_t last = BlocksFor(offset_bytes + length_bytes);
      return last > first + 1 &&
             ((last - first) % 2 == 0 || length_bytes > kBlockBytes);
    });
  });
  for (int i = 0; i < 250; i++) ASSERT_OK(PutBatch(i));
  Crash();
  EXPECT_EQ(ReadAll(*rig_.Open().value()).value().size(), 250 * kKeysPerBatch);
}

TEST_F(VolumeStoreTest, RunningOutOfSpaceIsAnErrorThatLosesNothingSynced) {
  uint64_t batches = 0;
  Status status;
  while ((status = PutBatch(batches)).ok()) batches++;
  EXPECT_THAT(status, FailsWith(ENOSPC));
  Crash();
  ASSERT_OK_AND_ASSIGN(store_, rig_.Open({.read_only = true}));
  EXPECT_GE(ReadAll(*store_).value().size(), batches * kKeysPerBatch);
}

TEST_F(VolumeStoreTest, DiskErrorAnywhereIsFinalAndNothingIsWrittenAfterIt) {
  for (uint64_t failing = 1; failing < 240; failing += 7) {
    store_.reset();
    rig_.Replace(rig_.PowerCut());
    ASSERT_OK(rig_.Format());
    rig_.OnDisk([&](MemoryDisk& disk) {
      disk.SetFault([left = failing](Op, uint64_t, uint64_t) mutable {
        return --left == 0;
      });
    });
    auto opened = rig_.Open(kTinyCache);
    Status status = opened.status();
    uint64_t batches = 0;
    if (opened.ok()) {
      store_ = *std::move(opened);
      while ((status = PutBatch(batches)).ok()) batches++;
      const uint64_t changes = Changes();
      EXPECT_THAT(store_->Apply(PutOne("a", "1")), FailsWith(EIO));
      EXPECT_THAT(rig_.Await(store_->Sync()), FailsWith(EIO));
      store_.reset();
      EXPECT_EQ(Changes(), changes);
    }
    EXPECT_THAT(status, FailsSaying("disk failed"));
    EXPECT_GE(ReadAll(*rig_.Open().value()).value().size(),
              batches * kKeysPerBatch);
  }
}

TEST_F(VolumeStoreTest, AbandoningEndsASyncThatIsStuckOnTheDisk) {
  ASSERT_OK(rig_.Commit(*store_, PutOne("a", "1")));
  std::promise<void> sent;
  rig_.OnDisk([&](MemoryDisk& disk) {
    disk.SetLatency(1000h);
    disk.SetFault([&](Op, uint64_t, uint64_t) {
      sent.set_value();
      return false;
    });
  });
  ASSERT_OK(store_->Apply(PutOne("b", "2")));
  Future<Status> sync = store_->Sync();
  sent.get_future().wait();
  const uint64_t changes = Changes();

  store_->Abandon();
  EXPECT_THAT(rig_.Await(std::move(sync)), FailsSaying("abandoned"));
  store_.reset();
  EXPECT_EQ(Changes(), changes);
}

}  // namespace
}  // namespace covey::mds
