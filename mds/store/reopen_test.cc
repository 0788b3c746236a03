// What it costs to close the real store and open it again.
#include <atomic>
#include <cerrno>
#include <memory>
#include <utility>
#include <vector>

#include "mds/store/test_rig.h"

namespace covey::mds {
namespace {

using testing::FailsSaying;
using Counters = MemoryDisk::Counters;

class ReopenTest : public ::testing::Test {
 protected:
  void AddRecords(uint64_t count) {
    for (const uint64_t end = records_ + count; records_ < end; records_++) {
      ASSERT_OK(
          store_->Apply(PutOne(NumberedKey(records_), Noise(records_, 200))));
      if (records_ % 500 == 499) ASSERT_OK(rig_.Await(store_->Sync()));
    }
  }

  // What closing and opening send to the disk.
  Counters Reopen() {
    const Counters before = rig_.counters();
    store_.reset();
    store_ = rig_.Open().value();
    const Counters after = rig_.counters();
    return {after.reads - before.reads, after.writes - before.writes,
            after.flushes - before.flushes,
            after.read_bytes - before.read_bytes,
            after.written_bytes - before.written_bytes};
  }

  // Compactions run beside opening, and the disk counts their requests too.
  Counters ReopenWithoutCompactions() {
    Counters cost = Reopen();
    for (int i = 0; i < 100 && cost.flushes > kFlushes; i++) cost = Reopen();
    return cost;
  }

  // Three to close and four to open.
  static constexpr uint64_t kFlushes = 7;

  StoreRig rig_;
  std::unique_ptr<Store> store_ = rig_.Open().value();
  uint64_t records_ = 0;
};

TEST_F(ReopenTest, RequestsAreFewAndDoNotGrowWithTheRecords) {
  std::vector<Counters> costs;
  for (const uint64_t more : {30'000, 270'000}) {
    StoreRig::ShareVolume(*store_);
    AddRecords(more);
    ASSERT_OK(rig_.Await(store_->Tidy()));
    const Counters cost = ReopenWithoutCompactions();
    EXPECT_LE(cost.flushes, kFlushes);
    EXPECT_LE(cost.writes, 12);
    EXPECT_LE(cost.reads, 24);
    // This one has the same history behind it, whatever the size.
    costs.push_back(ReopenWithoutCompactions());
  }
  EXPECT_EQ(costs[1].flushes, costs[0].flushes);
  // A file that lies in two runs takes two requests.
  EXPECT_LE(costs[1].writes, costs[0].writes + 2);
  EXPECT_LE(costs[1].reads, costs[0].reads + 4);
}

TEST_F(ReopenTest, TidyingLeavesNoLogToReplay) {
  AddRecords(10'000);
  EXPECT_GT(Reopen().written_bytes, kMiB);

  AddRecords(10'000);
  ASSERT_OK(rig_.Await(store_->Tidy()));
  EXPECT_LT(Reopen().written_bytes, 64 * kKiB);
  EXPECT_EQ(ReadAll(*store_).value().size(), records_);
}

TEST_F(ReopenTest, FirstSyncAfterOpeningIsOneWriteAndOneFlush) {
  const Counters before = rig_.counters();
  ASSERT_OK(rig_.Commit(*store_, PutOne("a", "1")));
  EXPECT_EQ(rig_.counters().writes, before.writes + 1);
  EXPECT_EQ(rig_.counters().flushes, before.flushes + 1);
}

TEST_F(ReopenTest, FencedStoreClosesWithoutBeingAbandoned) {
  AddRecords(20'000);
  rig_.OnDisk([](MemoryDisk& disk) {
    disk.SetFault([](MemoryDisk::Op, uint64_t, uint64_t) { return true; });
  });
  ASSERT_OK(store_->Apply(PutOne("a", "1")));
  Future<Status> tidied = store_->Tidy();
  Future<Status> synced = store_->Sync();
  store_.reset();
  EXPECT_THAT(rig_.Await(std::move(tidied)), FailsSaying("disk failed"));
  EXPECT_THAT(rig_.Await(std::move(synced)), FailsSaying("disk failed"));
}

// Passes requests on until Hold, and from then on leaves them unanswered.
class HoldingVolume final : public volume::Volume {
 public:
  explicit HoldingVolume(Runtime runtime) : disk_(runtime, 64 * kMiB) {}

  uint64_t size_bytes() const override { return disk_.size_bytes(); }
  uint32_t sector_bytes() const override { return disk_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return holding_ ? Held() : disk_.Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return holding_ ? Held() : disk_.Write(offset_bytes, std::move(parts));
  }
  Future<Status> Flush() override { return holding_ ? Held() : disk_.Flush(); }

  // These two are thread-safe.
  void Hold() { holding_ = true; }
  void WaitForARequest() const { any_held_.wait(false); }

  void FailHeldRequests() {
    for (const Promise<Status>& held : held_) held.Set(PosixError(EIO));
  }

 private:
  Future<Status> Held() {
    any_held_ = true;
    any_held_.notify_all();
    return held_.emplace_back().future();
  }

  MemoryDisk disk_;
  std::atomic<bool> holding_ = false;
  std::atomic<bool> any_held_ = false;
  std::vector<Promise<Status>> held_;
};

// A second store, which is stuck on its disk in the middle of a Tidy.
class StuckStoreTest : public ReopenTest {
 protected:
  void SetUp() override {
    ASSERT_OK(FormatStore(*volume_, thread_.loop()));
    ASSERT_OK_AND_ASSIGN(stuck_, OpenStore(*volume_, thread_.loop(), loop_));
    ASSERT_OK(stuck_->Apply(PutOne("a", "1")));
    volume_->Hold();
    tidied_ = stuck_->Tidy();
    volume_->WaitForARequest();
  }
  void TearDown() override {
    if (stuck_) stuck_->Abandon();
    stuck_.reset();
    thread_.loop().Post([volume = std::move(volume_)] {});
  }

  EventLoop loop_;
  LoopThread thread_;
  std::unique_ptr<HoldingVolume> volume_ =
      std::make_unique<HoldingVolume>(thread_.loop().runtime());
  std::unique_ptr<Store> stuck_;
  Future<Status> tidied_ = Ready(OkStatus());
};

TEST_F(StuckStoreTest, ClosesOnceItsRequestsFail) {
  thread_.loop().Post([this] { volume_->FailHeldRequests(); });
  stuck_.reset();
  EXPECT_THAT(loop_.RunUntilDone(std::move(tidied_)),
              FailsSaying("disk failed"));
}

TEST_F(StuckStoreTest, ClosesOnceAbandoned) {
  stuck_->Abandon();
  stuck_.reset();
  EXPECT_THAT(loop_.RunUntilDone(std::move(tidied_)), FailsSaying("abandoned"));
}

TEST_F(StuckStoreTest, HoldsUpNoOtherStore) {
  AddRecords(100);
  ASSERT_OK(rig_.Await(store_->Tidy()));
  Reopen();
  EXPECT_EQ(ReadAll(*store_).value().size(), records_);
}

}  // namespace
}  // namespace covey::mds
