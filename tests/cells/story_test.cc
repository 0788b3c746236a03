// Rare cases that the simulations have found, told without dice.
#include <gtest/gtest.h>

#include <optional>

#include "node/proof.h"
#include "node/seat.h"
#include "tests/cells/cells.h"
#include "tests/support/matchers.h"
#include "tests/support/seeds.h"

namespace covey::testing {
namespace {

using Devices = Layout::Devices;

class CellStoryTest : public ::testing::Test {
 protected:
  // Starts the first `running` nodes, in order.
  Cells& Begin(const Layout& layout, size_t running) {
    QuietenLog();
    Cells& cells = cells_.emplace(/*seed=*/1, layout);
    for (size_t node = 0; node < running; node++) {
      cells.Start(node);
      cells.Settle();
    }
    return cells;
  }

  void TearDown() override { EXPECT_EQ(cells_.value().referee().foul(), ""); }

 private:
  std::optional<Cells> cells_;
};

Task<> WriteSlowly(Cells& cells, Cells::Daemon& daemon) {
  volume::Volume* volume =
      (co_await daemon.cell.WaitUntilServed(1, 1s)).value();
  cells.SlowDisk(daemon.node, 10s);
  for (uint64_t block = kVolumeBlocks - 8; block < kVolumeBlocks; block++) {
    (void)volume->Write(block * kBlockBytes, {Buffer::Zeroed(kBlockBytes)});
  }
  co_await Sleep(daemon.process, 5ms);
  cells.SlowDisk(daemon.node, 0s);
}

TEST_F(CellStoryTest, NodeDoesNotSayThatItHasLeftWhileItsWritesAreUnderWay) {
  Cells& cells =
      Begin({.voters = 2, .disk = DiskKind::kPlain, .timeout = 3s}, 2);
  cells.daemon(1)->scope.Spawn(WriteSlowly(cells, *cells.daemon(1)));
  cells.RunFor(10ms);
  cells.Withdraw(1);
  cells.RunFor(15s);
  EXPECT_EQ(cells.daemon(1), nullptr);
  EXPECT_TRUE(cells.Settled());
}

Task<> WriteRegistryTwice(node::Home& home, Status& first, Status& second) {
  const disk::Registry read = (co_await home.ReadRegistry()).value();
  first = (co_await home.WriteRegistry(read)).status();
  second = (co_await home.WriteRegistry(read)).status();
}

TEST_F(CellStoryTest, RegistryFromAnOlderGenerationIsNotWritten) {
  Cells& cells = Begin({.voters = 1}, 1);
  Cells::Daemon& daemon = *cells.daemon(0);
  Status first = PosixError(EINPROGRESS, "");
  Status second = first;
  daemon.scope.Spawn(WriteRegistryTwice(daemon.site.home(), first, second));
  cells.RunFor(1s);
  EXPECT_OK(first);
  EXPECT_THAT(second, FailsWith(ESTALE));
}

// As the leader's copying of the slots to a returning disk can.
Task<> WipeOutAProof(Cells::Daemon& daemon, Status& once, Status& afresh) {
  node::Home& home = daemon.site.home();
  const disk::Registry registry = daemon.cell.registry();
  const disk::SlotRecord old = (co_await home.ReadSlot(0)).value();
  const node::Peer::Reached reached =
      (co_await node::Peer::Reach(daemon.process, *daemon.transport,
                                  {node::Peer::Sought::InSlot(old)}))
          .value();
  EXPECT_OK(co_await home.WriteSlot(0, old, /*durably=*/false));
  once = co_await node::Verify(daemon.site, registry, reached.reply.proof());
  afresh = co_await node::VerifyMember(daemon.site, registry, reached);
}

TEST_F(CellStoryTest, DiskIsNotTakenForACopyBecauseOneProofWasOverwritten) {
  Cells& cells = Begin({.voters = 2}, 2);
  Status once;
  Status afresh = PosixError(EINPROGRESS, "");
  cells.daemon(1)->scope.Spawn(WipeOutAProof(*cells.daemon(1), once, afresh));
  cells.RunFor(1s);
  EXPECT_THAT(once, FailsWith(EMEDIUMTYPE));
  EXPECT_OK(afresh);
}

TEST_F(CellStoryTest, DiskThatFailedWithTheOtherVoterEndsTheWaitByReturning) {
  Cells& cells = Begin({.voters = 2,
                        .nodes_per_host = 2,
                        .disk = DiskKind::kPlain,
                        .volume = "mirror(1,2)",
                        .disks = 2},
                       2);
  cells.FailDisk("home", 800ms);
  cells.Kill(1);
  cells.RunFor(1s);
  cells.Start(1);
  EXPECT_TRUE(cells.Settle());
}

TEST_F(CellStoryTest, VoterThatDiedBeforeWritingItsSlotComesBackWithItsVote) {
  Cells& cells = Begin({.voters = 2, .devices = Devices::kNone}, 1);
  cells.Start(1);
  for (int i = 0; i < 1'000'000 && cells.daemon(0)->generation < 2; i++) {
    cells.RunFor(1us);
  }
  cells.Kill(1);
  cells.RunFor(2s);
  ASSERT_EQ(cells.storage().home().slots().at(1).state(),
            disk::SlotRecord::UNUSED);
  ASSERT_FALSE(cells.Settled());

  cells.Start(1);
  EXPECT_TRUE(cells.Settle());
}

}  // namespace
}  // namespace covey::testing
