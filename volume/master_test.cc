// Two nodes' volumes and their master, on disks in memory.
#include "volume/master.h"

#include "rpc/local_channel.h"
#include "tests/support/matchers.h"
#include "volume/test_rig.h"

namespace covey::volume {
namespace {

using Op = testing::MemoryDisk::Op;

constexpr uint64_t kSize = 16 * kMiB;

Buffer Block(char letter) {
  return Buffer::CopyOf(std::string(kBlockBytes, letter));
}

class MasterTest : public ::testing::Test, public Rig {
 protected:
  struct Node final : DirtyLog::Slot {
    explicit Node(testing::SimRuntime& sim)
        : lease(sim, sim.Now() + 24h),
          log(sim, *this),
          volume(sim, 1, lease, health, log) {
      pending.set_admitted(7);
      health.set_in_session(true);
    }
    const disk::SlotRecord& record() const override { return pending; }
    void set_dirty(const std::vector<Dirty>& dirty) override {
      pending.mutable_dirty()->Assign(dirty.begin(), dirty.end());
    }
    Task<Status> Persist() override {
      durable = pending;
      persists++;
      co_return OkStatus();
    }

    disk::SlotRecord pending;
    disk::SlotRecord durable;
    int persists = 0;
    cms::Lease lease;
    Health health;
    DirtyLog log;
    SharedVolume volume;
  };

  // As a pass of recovery does. `failed` is the slot of a third node.
  void Recover(Node& elected, const disk::SlotRecord& failed = {}) {
    std::vector<proto::MirrorManifest> manifests;
    master_.reset();
    for (Node* node : {&a_, &b_}) {
      node->volume.Pause();
      manifests.emplace_back().set_slot(manifests.size());
      *manifests.back().mutable_progress() = node->volume.backlog().progress();
    }
    sim.RunFor(100ms);
    const proto::Backlog plan = Master::Plan(registry, 1, {failed}, manifests);
    for (Node* node : {&a_, &b_}) {
      node->health.Configure(registry);
      node->volume.set_geometry(geometry());
    }
    swept_.reset();
    master_.emplace(
        sim.runtime(), elected.volume, plan, /*bytes_per_second=*/kMiB,
        [this](proto::Swept swept) { return Record(std::move(swept)); });
    for (Node* node : {&a_, &b_}) {
      auto [ours, its] = rpc::MakeLocalChannels();
      master_->Accept(std::move(its));
      node->volume.Resume(Backlog(plan), std::move(ours));
    }
  }
  Task<Status> Record(proto::Swept swept) {
    swept_ = std::move(swept);
    co_return OkStatus();
  }

  // Disk 1 is full of x, and disk 2 is being revived.
  void BeginRevive() {
    Format("1", 1);
    disks[0].Poke(0, std::string(kSize, 'x'));
    ASSERT_OK(Attach(registry, 1, {.disk = AddDisk(kSize)}));
    disks[1].SetFault([](Op op, uint64_t, uint64_t) {
      EXPECT_NE(op, Op::kRead) << "a stale leg was read";
      return false;
    });
    Recover(a_);
  }
  char Read(Node& node, uint64_t offset_bytes,
            uint64_t length_bytes = kBlockBytes) {
    const Buffer into = Buffer::Zeroed(length_bytes);
    EXPECT_OK(sim.RunUntilDone(node.volume.Read(offset_bytes, into)));
    return into.data()[0];
  }
  bool LegsAreEqual() const {
    return disks[0].Peek(0, kSize) == disks[1].Peek(0, kSize);
  }

  Node a_{sim};
  Node b_{sim};
  std::optional<Master> master_;
  std::optional<proto::Swept> swept_;
};

TEST_F(MasterTest, ReadsTakeTheLegsInTurnAndSurviveABadSector) {
  Format("mirror(1,2)", 2);
  Recover(a_);
  for (uint64_t at = 0; at < kSize; at += kMiB) Read(b_, at);
  EXPECT_EQ(disks[0].counters().reads, 8);
  EXPECT_EQ(disks[1].counters().reads, 8);
  disks[1].Poke(0, "y");
  disks[0].FailNext(Op::kRead);
  EXPECT_EQ(Read(b_, 0), 'y');
}

TEST_F(MasterTest, AWriteThatALegFailsReturnsOnlyOnceAllHaveDroppedIt) {
  Format("mirror(1,2)", 2);
  Recover(a_);
  disks[0].FailNext(Op::kWrite);
  Future<Status> write = b_.volume.Write(0, {Block('n')});
  sim.RunFor(1s);
  const Faults faults = b_.health.accused();
  ASSERT_TRUE(faults.contains("1"));
  b_.health.Convict(faults);
  sim.RunFor(1s);
  EXPECT_FALSE(write.await_ready());
  MarkFailed(registry, faults);
  Recover(a_);
  EXPECT_OK(sim.RunUntilDone(std::move(write)));
  EXPECT_EQ(Read(a_, 0), 'n');
}

TEST_F(MasterTest, ARegionIsDurablyDirtyBeforeItIsWrittenAndUntilItIsFlushed) {
  Format("mirror(1,2)", 2);
  Recover(a_);
  disks[0].SetFault([&](Op op, uint64_t offset, uint64_t length) {
    EXPECT_TRUE(
        op != Op::kWrite ||
        BytesOf(b_.durable.dirty(0)).Contains({offset, offset + length}));
    return false;
  });
  for (uint64_t at = 0; at < kSize; at += kMiB / 2) {
    ASSERT_OK(sim.RunUntilDone(b_.volume.Write(at, {Block('n')})));
  }
  EXPECT_LE(b_.persists, 7);
  Scope scope(sim);
  scope.Spawn(b_.volume.Clean(/*now=*/false));
  sim.RunFor(1s);
  EXPECT_EQ(b_.pending.dirty_size(), 1);
  scope.Spawn(b_.volume.Clean(/*now=*/false));
  sim.RunFor(1s);
  EXPECT_EQ(b_.pending.dirty_size(), 0);
  EXPECT_EQ(disks[1].counters().flushes, 1);
}

TEST_F(MasterTest, OnlyAFailedNodesRegionsAreRevivedAndReadsThereNeverFlip) {
  Format("mirror(1,2)", 2);
  Recover(a_);
  for (const uint64_t at : {3 * kMiB, 9 * kMiB}) {
    ASSERT_OK(sim.RunUntilDone(b_.volume.Write(at, {Block('o')})));
  }
  disks[0].Poke(9 * kMiB, "n");
  Recover(a_, b_.durable);
  EXPECT_EQ(Read(a_, 9 * kMiB), 'n');
  EXPECT_TRUE(LegsAreEqual());
  sim.RunFor(5s);
  EXPECT_EQ(disks[0].counters().read_bytes, 2 * kMiB);
  RecordSweep(registry, swept_.value());
  Recover(a_, b_.durable);
  EXPECT_TRUE(a_.volume.backlog().empty());
}

TEST_F(MasterTest, AReviveIsThrottledAndSkipsWhatNodesHaveReadOrWritten) {
  BeginRevive();
  EXPECT_EQ(Read(b_, 12 * kMiB, 4 * kMiB), 'x');
  EXPECT_EQ(disks[1].Peek(kSize - 1, 1), "x");
  ASSERT_OK(
      sim.RunUntilDone(b_.volume.Write(11 * kMiB, {Buffer::Zeroed(kMiB)})));
  sim.RunFor(10s);
  EXPECT_FALSE(swept_);
  sim.RunFor(2s);
  EXPECT_TRUE(swept_.value().finished());
  EXPECT_EQ(disks[0].counters().read_bytes, 15 * kMiB);
  EXPECT_TRUE(LegsAreEqual());
}

TEST_F(MasterTest, AReadAcrossTheWatermarkWritesBackNothingBelowIt) {
  BeginRevive();
  sim.RunFor(4s + 100ms);
  const uint64_t watermark = master_->backlog().progress().watermark_bytes();
  disks[1].SetFault([&](Op, uint64_t offset_bytes, uint64_t) {
    EXPECT_GE(offset_bytes, watermark);
    return false;
  });
  EXPECT_EQ(Read(b_, watermark - kMiB, 2 * kMiB), 'x');
  EXPECT_EQ(disks[1].Peek(watermark + kMiB - 1, 1), "x");
}

TEST_F(MasterTest, WritesThatMeetTheCopyWaitAndAreNotUndoneByIt) {
  BeginRevive();
  for (auto& disk : disks) disk.SetLatency(200ms);
  while (!swept_) {
    const uint64_t at =
        std::min(master_->backlog().progress().watermark_bytes(), kSize - kMiB);
    const uint64_t ahead = at + (sim.Below(128) * kBlockBytes);
    ASSERT_OK(sim.RunUntilDone(b_.volume.Write(ahead, {Block('n')})));
    ASSERT_EQ(disks[1].Peek(ahead, 1), "n");
  }
  EXPECT_TRUE(LegsAreEqual());
}

TEST_F(MasterTest, BelowTheWatermarkNobodyAsksAndANewMasterGoesOnFromThere) {
  BeginRevive();
  sim.RunFor(8s);
  master_.reset();
  EXPECT_OK(sim.RunUntilDone(b_.volume.Write(7 * kMiB, {Block('n')})));
  Future<Status> above = b_.volume.Write(9 * kMiB, {Block('n')});
  sim.RunFor(1s);
  EXPECT_FALSE(above.await_ready());
  Recover(b_);
  EXPECT_OK(sim.RunUntilDone(std::move(above)));
  sim.RunFor(9s);
  EXPECT_TRUE(swept_.value().finished());
  EXPECT_TRUE(LegsAreEqual());
}

TEST_F(MasterTest, AnInteriorMirrorIsRevivedInTheSamePass) {
  Format("mirror(1,mirror(2,3))", 3);
  disks[1].Poke(0, std::string(kSize, 'x'));
  MarkFailed(registry, {{"1", PosixError(EIO)}, {"3", PosixError(EIO)}});
  for (const char* uuid : {"1", "3"}) MarkReturning(registry, uuid);
  Recover(a_);
  sim.RunFor(17s);
  EXPECT_EQ(disks[1].counters().read_bytes, kSize);
  EXPECT_TRUE(LegsAreEqual());
  EXPECT_EQ(disks[2].Peek(kSize - 1, 1), "x");
}

TEST_F(MasterTest, ACheckCountsWhatDiffersAndMendsItOnlyIfAsked) {
  Format("mirror(1,2)", 2);
  disks[1].Poke(5 * kMiB, "rot");
  for (const auto check : {Registry::Volume::REPORT, Registry::Volume::MEND}) {
    StartCheck(*registry.mutable_volumes(0), check);
    Recover(a_);
    sim.RunFor(17s);
    EXPECT_EQ(swept_.value().differing_bytes(), kBlockBytes);
    EXPECT_EQ(LegsAreEqual(), check == Registry::Volume::MEND);
  }
}

}  // namespace
}  // namespace covey::volume
