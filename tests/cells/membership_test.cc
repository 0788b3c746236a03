// Whole clusters under random faults: never two memberships that can write, and
// always one again once the faults stop.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "tests/cells/cells.h"
#include "tests/support/seeds.h"

namespace covey::testing {
namespace {

using ::testing::HasSubstr;
using Devices = Layout::Devices;

constexpr uint64_t kThoroughSeeds = 100'000;
constexpr size_t kMostScribblers = 5;

Layout PickLayout(uint64_t seed) {
  Timeline dice(~seed);
  Layout layout;
  layout.voters = 2 + dice.Below(dice.OneIn(100) ? cms::kMaxVoters - 1
                                 : dice.OneIn(4) ? 4
                                                 : 2);
  layout.clients = dice.OneIn(3) ? 1 + dice.Below(2) : 0;
  layout.disk = dice.OneIn(2)   ? DiskKind::kIscsi
                : dice.OneIn(4) ? DiskKind::kKernel
                                : DiskKind::kPlain;
  layout.device_disk = dice.OneIn(2) ? DiskKind::kIscsi : DiskKind::kPlain;
  if (layout.disk != DiskKind::kKernel && dice.OneIn(2)) {
    layout.nodes_per_host = dice.OneIn(2) ? 2 : cms::kMaxVoters;
  }
  if (dice.OneIn(2)) layout.devices = static_cast<Devices>(1 + dice.Below(3));
  if (dice.OneIn(8)) layout.timeout = cms::kDefaultHeartbeatTimeout;
  layout.last_serves = dice.OneIn(2);
  LogInfo("%d voters, %d clients, %d a host, disk %d, devices %d on %d, %d ms",
          layout.voters, layout.clients, layout.nodes_per_host,
          static_cast<int>(layout.disk), static_cast<int>(layout.devices),
          static_cast<int>(layout.device_disk), layout.timeout / 1ms);
  return layout;
}

// Writes whenever its node's lease lets it.
Task<> Scribble(Cells& cells, Cells::Daemon& daemon) {
  const Duration timeout = cells.layout().timeout;
  StatusOr<volume::Volume*> volume;
  while (!volume.ok()) {
    co_await Sleep(daemon.process, timeout / 8);
    volume = co_await daemon.cell.WaitUntilServed(1, 1h);
  }
  const Buffer block = Buffer::Zeroed(kBlockBytes);
  while (!daemon.leaving) {
    (void)(*volume)->Write((kVolumeBlocks - 1) * kBlockBytes, {block});
    co_await Sleep(daemon.process, cells.timeline().UpTo(timeout / 2));
  }
}

// One run of random faults.
class Storm {
 public:
  Storm(uint64_t seed, const Layout& layout)
      : cells_(seed, layout), dice_(cells_.timeline()) {
    cells_.set_on_start([this](Cells::Daemon& daemon) {
      if (daemon.node < kMostScribblers) {
        daemon.scope.Spawn(Scribble(cells_, daemon));
      }
    });
  }

  // Returns the first foul.
  std::string Run() {
    for (size_t node = 0; node < cells_.size(); node++) {
      cells_.Start(node);
      if (node == 0 && !dice_.OneIn(4)) cells_.RunFor(50ms);
    }
    if (!dice_.OneIn(8) && cells_.Settle() && dice_.OneIn(4)) Prick();
    for (uint64_t faults = 1 + dice_.Below(12); faults > 0; faults--) {
      Strike(PickNode());
      cells_.RunFor(PickTime());
    }
    Recover();
    // What was still on its way must not undo that for good.
    cells_.RunFor(timeout());
    Recover();
    return cells_.referee().foul();
  }

  uint64_t fingerprint() const { return dice_.fingerprint(); }

 private:
  Duration timeout() const { return cells_.layout().timeout; }
  size_t PickNode() {
    return dice_.Below(dice_.OneIn(2) ? cells_.layout().voters : cells_.size());
  }
  // Within a round, just as one begins, or anywhere.
  Duration PickTime() {
    if (dice_.OneIn(3)) return dice_.UpTo(dice_.OneIn(2) ? 2ms : 30ms);
    if (dice_.OneIn(3)) return timeout() - dice_.UpTo(timeout() / 6);
    return dice_.UpTo(2 * timeout());
  }

  // One reset, or one death, evicts nobody else.
  void Prick() {
    cells_.RunFor(timeout() / 4);
    std::map<size_t, cms::MemberId> before;
    for (size_t node = 0; node < cells_.size(); node++) {
      before[node] = cells_.daemon(node)->life.id;
    }
    const size_t victim = PickNode();
    if (dice_.OneIn(2)) {
      LogInfo("resetting a connection of %s", Cells::NameOf(victim));
      cells_.network().ResetOne(victim);
      cells_.RunFor(timeout() * 3 / 2);
    } else {
      before.erase(victim);
      cells_.Kill(victim);
      cells_.RunFor(PickTime());
      cells_.Start(victim);
    }
    cells_.Settle();
    for (const auto& [node, id] : before) {
      if (cells_.daemon(node) == nullptr ||
          cells_.daemon(node)->life.id != id) {
        cells_.referee().Foul("a bystander was evicted: " +
                              Cells::NameOf(node));
      }
    }
  }

  void Strike(size_t node) {
    const std::function<void()> faults[] = {
        [&] { cells_.Kill(node); },
        [&] { cells_.PowerOff(node); },
        [&] { cells_.Pause(node); },
        [&] { cells_.Withdraw(node); },
        [&] { Restart(node); },
        [&] { StartAll(); },
        [&] { cells_.Relent(); },
        [&] { Split(); },
        [&] { Split(); },
        [&] { CutOneWay(node); },
        [&] { cells_.network().ResetOne(node); },
        [&] { SlowDisks(node); },
        [&] { FailBehindSlowDisk(node); },
        [&] { cells_.BreakLogin(node, PickTime()); },
        [&] { RestartTarget(); },
        [&] { Administer(node); },
    };
    faults[dice_.Below(std::size(faults))]();
  }

  void StartAll() {
    for (size_t node = 0; node < cells_.size(); node++) cells_.Start(node);
  }

  void Restart(size_t node) {
    const bool all = dice_.OneIn(4);
    for (size_t each = 0; each < cells_.size(); each++) {
      if (all || each == node) {
        dice_.OneIn(2) ? cells_.Kill(each) : cells_.PowerOff(each);
      }
    }
    cells_.RunFor(PickTime());
    cells_.Start(node);
  }

  void Split() {
    std::vector<uint64_t> sides(cells_.size());
    const uint64_t count = dice_.OneIn(4) ? 3 : 2;
    std::string text;
    for (uint64_t& side : sides)
      absl::StrAppend(&text, side = dice_.Below(count));
    LogInfo("splitting the nodes: %s", text);
    for (size_t from = 0; from < cells_.layout().voters; from++) {
      for (size_t to = 0; to < sides.size(); to++) {
        if (sides[from] == sides[to]) continue;
        cells_.network().Cut(from, to);
        cells_.network().Cut(to, from);
      }
    }
  }

  void CutOneWay(size_t node) {
    const bool outward = dice_.OneIn(2);
    for (size_t other = 0; other < cells_.size(); other++) {
      if (other == node || dice_.OneIn(3)) continue;
      const auto [from, to] =
          outward ? std::pair(node, other) : std::pair(other, node);
      LogInfo("cutting the way from n%d to n%d", from, to);
      cells_.network().Cut(from, to);
    }
  }

  void SlowDisks(size_t node) {
    const bool all = dice_.OneIn(2);
    const Duration time = dice_.UpTo(3 * timeout());
    for (size_t each = 0; each < cells_.size(); each++) {
      if (all || each == node) cells_.SlowDisk(each, time);
    }
  }

  // Which leaves its writes queued.
  void FailBehindSlowDisk(size_t node) {
    cells_.SlowDisk(node, 3 * timeout());
    cells_.RunFor(dice_.UpTo(timeout()));
    dice_.OneIn(2) ? cells_.Kill(node) : cells_.Pause(node);
  }

  void RestartTarget() {
    const auto& targets = cells_.storage().targets;
    cells_.RestartTarget(
        std::next(targets.begin(), dice_.Below(targets.size()))->first,
        PickTime());
  }

  void Administer(size_t node) {
    proto::Command command;
    if (dice_.OneIn(3)) {
      command.set_evict(Cells::NameOf(PickNode()));
    } else if (dice_.OneIn(2)) {
      *command.mutable_configure() = cells_.storage().registry();
    } else {
      command.mutable_relocate()->set_filesystem(1);
      command.mutable_relocate()->set_node(Cells::NameOf(PickNode()));
    }
    cells_.Command(node, command);
  }

  // One node may stay down. Any other that ends is started again.
  void Recover() {
    cells_.Relent();
    const size_t node = PickNode();
    const bool stays_down = cells_.daemon(node) == nullptr &&
                            cells_.layout().devices == Devices::kFirstDisk;
    Duration next_word = dice_.now() + (2 * timeout());
    cells_.RunUntil("one stable membership", 90s, [&] {
      for (size_t each = 0; each < cells_.size(); each++) {
        if (each != node || !stays_down) cells_.Start(each);
      }
      if (stays_down && cells_.layout().disk == DiskKind::kPlain &&
          dice_.now() >= next_word &&
          cells_.storage().home().TimeToDrain() == 0s) {
        next_word = dice_.now() + (2 * timeout());
        proto::Command command;
        command.set_confirm_down(Cells::NameOf(node));
        cells_.Command(dice_.Below(cells_.size()), command);
      }
      return cells_.Settled();
    });
  }

  Cells cells_;
  Timeline& dice_;
};

// The foul of the first seed that has one.
std::string Hunt(PlantedBug bug, DiskKind disk) {
  constexpr uint64_t kMostSeeds = 2000;
  QuietenLog();
  for (uint64_t seed = 1; seed <= kMostSeeds; seed++) {
    Layout layout = PickLayout(seed);
    layout.disk = disk;
    layout.devices = Devices::kFirstDisk;
    layout.bug = bug;
    std::string foul = Storm(seed, layout).Run();
    if (foul.empty()) continue;
    std::cout << "seed " << seed << " finds it: " << foul << "\n";
    return foul;
  }
  return "";
}

TEST(MembershipSimTest, NeverTwoBrainsAndAlwaysOneAgain) {
  RunSeeds(400, kThoroughSeeds,
           [](uint64_t seed) { return Storm(seed, PickLayout(seed)).Run(); });
}

TEST(MembershipSimTest, ThousandClientOnlyNodes) {
  RunSeeds(1, 5, [](uint64_t seed) {
    // A storm that splits the clients takes minutes, so the usual run starts
    // from one that does not.
    return Storm(seed + 2, {.clients = 1000,
                            .disk = DiskKind::kKernel,
                            .timeout = cms::kDefaultHeartbeatTimeout})
        .Run();
  });
}

TEST(MembershipSimTest, SeedReplaysItsHistory) {
  QuietenLog();
  const auto fingerprint = [](uint64_t seed) {
    Storm storm(seed, PickLayout(seed));
    storm.Run();
    return storm.fingerprint();
  };
  for (uint64_t seed = 1; seed <= 20; seed++) {
    EXPECT_EQ(fingerprint(seed), fingerprint(seed));
  }
}

TEST(MembershipSimTest, CatchesSwapThatDoesNotCompare) {
  EXPECT_THAT(Hunt(PlantedBug::kBlindSwap, DiskKind::kPlain),
              HasSubstr("two memberships"));
}

TEST(MembershipSimTest, CatchesDrainThatDoesNotWait) {
  EXPECT_THAT(Hunt(PlantedBug::kHastyDrain, DiskKind::kIscsi),
              HasSubstr("a write has landed after its node was fenced"));
}

}  // namespace
}  // namespace covey::testing
