// Five nodes on a mirror of two iSCSI targets, or on a stripe, under a checked
// workload and with snapshots, and one random fault after another. COVEY_FAULTS
// and COVEY_SEED choose how many, and which.
#include <csignal>
#include <iostream>
#include <random>

#include "absl/strings/str_join.h"
#include "absl/time/clock.h"
#include "tests/cluster/harness/history.h"
#include "tests/cluster/harness/inspect.h"
#include "tests/cluster/harness/san_cluster.h"
#include "tests/cluster/harness/volumes.h"

namespace covey::testing {
namespace {

int64_t Setting(const char* name, int64_t otherwise) {
  const char* value = getenv(name);
  return value == nullptr ? otherwise : std::stoll(value);
}

class ChaosTest : public SanClusterTest {
 protected:
  using Fault = void (ChaosTest::*)();
  using Tree = std::map<std::string, std::string>;
  static constexpr size_t kSnapshotsKept = 3;

  void Endure(bool mirrored, int64_t faults) {
    FormatSan({.disk_bytes = 256 * kMiB,
               .luns = 2,
               .mirrored = mirrored,
               .striped = !mirrored,
               .reserve = "25%"});
    MustExecute({"covey", "config", "set", disk_, "revive_rate", "10G"});
    if (mirrored) legs_ = {disk_, second_target_->url()};
    BootInTurn({all_.begin(), all_.end()});
    history_ = std::make_unique<History>(Scratch(""), all_);
    history_->Start(all_);
    TakeSnapshot();
    for (int64_t i = 0; i < faults; ++i) {
      LimitTime(3min);
      InflictOneFault();
      ASSERT_FALSE(HasFailure());
    }
    history_->Stop(all_);
    for (const std::string& node : all_) history_->ReadAll(node);
    for (const auto& [name, tree] : snapshots_)
      EXPECT_EQ(ReadSnapshot(name), tree);
    if (mirrored) EXPECT_TRUE(LegsAreEqual(Scratch("a")));
    EXPECT_TRUE(ShutsDownClean());
    for (const auto& [name, tree] : snapshots_) {
      EXPECT_TRUE(
          Exits(0, ExecuteApart({"covey", "fsck", disk_, "--snapshot", name})));
    }
    Boot("a");
    history_->ReadAll("a");
    std::cout << faults << " faults with seed " << seed_ << ": "
              << history_->confirmed_writes() << " confirmed writes, "
              << history_->checked_reads() << " checked reads, "
              << snapshots_taken_ << " snapshots\n";
  }

  void TearDown() override {
    history_.reset();
    SanClusterTest::TearDown();
  }

  // They are dealt from a deck, so that even a short run has every kind.
  void InflictOneFault() {
    if (deck_.empty()) {
      deck_ = {&ChaosTest::Kill,          &ChaosTest::Kill,
               &ChaosTest::KillTwo,       &ChaosTest::KillAll,
               &ChaosTest::Freeze,        &ChaosTest::Stutter,
               &ChaosTest::Partition,     &ChaosTest::Restart,
               &ChaosTest::Restart,       &ChaosTest::Relocate,
               &ChaosTest::Relocate,      &ChaosTest::KillWhileRelocating,
               &ChaosTest::KillInSnapshot};
      if (second_target_)
        deck_.insert(deck_.end(),
                     {&ChaosTest::LoseLeg, &ChaosTest::ChangeVolume});
      std::ranges::shuffle(deck_, random_);
    }
    const Fault fault = deck_.back();
    deck_.pop_back();
    (this->*fault)();
    history_->AwaitRecovery();
    AwaitMembers(all_);
  }

  const Names all_ = {"a", "b", "c", "d", "e"};
  const uint64_t seed_ = Setting("COVEY_SEED", 1);
  std::unique_ptr<History> history_;
  std::array<std::string, 2> legs_;

 private:
  bool Toss() { return random_() % 2 == 0; }
  std::string AnyOf(const Names& names) {
    return *std::next(names.begin(), random_() % names.size());
  }
  // The server, more often than not.
  std::string PickVictim() {
    const std::string any = AnyOf(all_);
    return Toss() ? ServerOn(any) : any;
  }
  Names PickTwoVictims() {
    const std::string first = PickVictim();
    return {first, AnyOf(Without(all_, {first}))};
  }
  void Linger(Duration most) {
    std::this_thread::sleep_for(most * (random_() % 100) / 100);
  }

  void Announce(const std::string& fault, const Names& nodes) {
    std::cout << absl::FormatTime("%H:%M:%E3S", absl::Now(),
                                  absl::UTCTimeZone())
              << " fault " << ++faults_ << ": " << fault << " "
              << absl::StrJoin(nodes, " ") << "\n"
              << std::flush;
    history_->Stir();
    Linger(20ms);
  }

  void AwaitSurvivors(const Names& victims) {
    history_->AwaitProgress(Without(all_, victims));
    AwaitMembers(Without(all_, victims));
  }

  // Sometimes they are back before the others have recovered.
  void Revive(const Names& victims) {
    history_->Stop(victims);
    if (Toss() && victims != all_) AwaitSurvivors(victims);
    BootTogether(victims);
    history_->Start(victims);
  }

  void Kill() {
    const Names victim = {PickVictim()};
    Announce("kill", victim);
    history_->Endanger(victim);
    Crash(victim);
    Revive(victim);
  }

  // The second dies during the recovery from the first.
  void KillTwo() {
    const Names victims = PickTwoVictims();
    Announce("kill in turn", victims);
    history_->Endanger(victims);
    Crash({AnyOf(victims)});
    Linger(100ms);
    Crash(Without(victims, Without(all_, running())));
    Revive(victims);
  }

  void KillAll() {
    Announce("kill", all_);
    history_->Endanger(all_);
    Crash(all_);
    history_->Stop(all_);
    const std::string first = AnyOf(all_);
    if (Toss()) {
      Boot(first);
    } else {
      BootTogether(all_);
    }
    history_->ReadAll(first);
    BootTogether(Without(all_, running()));
    history_->Start(all_);
  }

  void Freeze() {
    const std::string victim = PickVictim();
    Announce("stop until excluded", {victim});
    history_->Endanger({victim});
    Signal(victim, SIGSTOP);
    AwaitSurvivors({victim});
    Signal(victim, SIGCONT);
  }

  // It may wake before, while or after it is excluded.
  void Stutter() {
    const std::string victim = PickVictim();
    Announce("stop for a moment", {victim});
    history_->Endanger({victim});
    Signal(victim, SIGSTOP);
    Linger(kTimeout * 3 / 2);
    Signal(victim, SIGCONT);
    AwaitMembers(all_);
  }

  void Partition() {
    const Names victims = Toss() ? Names{PickVictim()} : PickTwoVictims();
    const Names others = Without(all_, victims);
    history_->Endanger(victims);
    if (Toss()) {
      Announce("cut off", victims);
      network_.Cut(victims, others);
    } else if (Toss()) {
      Announce("mute", victims);
      network_.CutOneWay(victims, others);
    } else {
      Announce("deafen", victims);
      network_.CutOneWay(others, victims);
    }
    AwaitSurvivors(victims);
    network_.Heal();
  }

  // It is no victim: nothing that it wrote may be lost.
  void Restart() {
    const std::string node = PickVictim();
    const bool by_signal = Toss();
    Announce(by_signal ? "terminate" : "unmount", {node});
    history_->Stop({node});
    if (by_signal) {
      Signal(node, SIGTERM);
      AwaitExit(node);
    } else {
      Shutdown(node);
    }
    Boot(node);
    history_->Start({node});
  }

  void Relocate() {
    const std::string asker = AnyOf(all_);
    const std::string target = AnyOf(Without(all_, {ServerOn(asker)}));
    Announce("relocate to", {target});
    ASSERT_TRUE(Exits(0, Covey(asker, {"relocate", Scratch(asker), target})));
    ASSERT_EQ(ServerOn(target), target);
  }

  void KillWhileRelocating() {
    const std::string source = ServerOn("a");
    const std::string target = AnyOf(Without(all_, {source}));
    const std::string asker = AnyOf(Without(all_, {source, target}));
    const Names victim = {Toss() ? source : target};
    Announce("relocate from " + source + " to " + target + " and kill", victim);
    history_->Endanger(victim);
    auto command = std::async(std::launch::async, [&] {
      return Covey(asker, {"relocate", Scratch(asker), target});
    });
    Linger(150ms);
    Crash(victim);
    EXPECT_THAT(command.get().exit_code, ::testing::AnyOf(0, 1));
    Revive(victim);
  }

  // The oldest is checked for the last time, and makes way.
  void KillInSnapshot() {
    if (snapshots_.size() == kSnapshotsKept) {
      const auto [name, tree] = snapshots_.front();
      snapshots_.pop_front();
      EXPECT_EQ(ReadSnapshot(name), tree);
      EXPECT_TRUE(
          Exits(0, Covey("a", {"snapshot", "delete", Scratch("a"), name})));
    }
    const Names victim = {PickVictim()};
    Announce("take a snapshot and kill", victim);
    history_->Endanger(victim);
    TakeSnapshot(victim);
  }

  void TakeSnapshot(const Names& victims = {}) {
    const std::string name = std::to_string(++snapshots_taken_);
    const std::string asker = AnyOf(Without(all_, victims));
    const History::Moment asked = history_->Now();
    auto command = std::async(std::launch::async, [&] {
      EXPECT_TRUE(
          Exits(0, Covey(asker, {"snapshot", "create", Scratch(asker), name})));
      return history_->Now();
    });
    if (!victims.empty()) {
      Linger(80ms);
      Crash(victims);
    }
    const History::Moment confirmed = command.get();
    if (!victims.empty()) Revive(victims);
    snapshots_.emplace_back(name, ReadSnapshot(name, [&](const Path& mount) {
                              history_->ReadSnapshot(mount, asked, confirmed);
                            }));
  }

  Tree ReadSnapshot(
      const std::string& name,
      const std::function<void(const Path&)>& check = [](const Path&) {}) {
    const Path mount = Scratch("snapshot");
    EXPECT_TRUE(Exits(
        0, TryToMount(AnyOf(all_), "snapshot=" + name, mount.filename())));
    check(mount);
    Tree tree = DescribeTree(mount, Times::kIncluded);
    MustExecuteApart({"umount", mount});
    return tree;
  }

  // Sometimes a node dies while the leg is away, or is being revived.
  void LoseLeg() {
    const size_t leg = random_() % 2;
    const IscsiTarget& target = leg == 0 ? *target_ : *second_target_;
    Announce("take away", {legs_.at(leg)});
    disk_ = legs_.at(1 - leg);
    target.Stop();
    AwaitVolume(Scratch("a"), "degraded");
    history_->AwaitProgress(all_);
    if (Toss()) Kill();
    target.Start();
    if (Toss()) {
      Linger(kTimeout);
      Kill();
    }
    AwaitVolume(Scratch("a"), "ok");
  }

  // The second leg moves to its target's other LUN, or is dropped and added
  // again.
  void ChangeVolume() {
    const std::string asker = AnyOf(all_);
    const auto run = [&](Argv words) {
      words.insert(words.begin() + 2, Scratch(asker));
      EXPECT_TRUE(Exits(0, Covey(asker, words)));
    };
    disk_ = legs_[0];
    const std::string old = legs_[1];
    if (Toss()) {
      Announce("detach and attach", {old});
      run({"volume", "detach", old});
      run({"volume", "attach", old});
      return;
    }
    legs_[1] = second_target_->url(old == second_target_->url() ? 2 : 1);
    Announce("replace", {old});
    run({"disk", "replace", old, legs_[1]});
  }

  std::mt19937_64 random_{seed_};
  std::vector<Fault> deck_;
  int64_t faults_ = 0;
  std::deque<std::pair<std::string, Tree>> snapshots_;
  int snapshots_taken_ = 0;
};

TEST_F(ChaosTest, OnAMirrorNoWriteIsLostNoReadIsStaleAndNoSnapshotChanges) {
  Endure(/*mirrored=*/true, Setting("COVEY_FAULTS", IsLongRun() ? 1000 : 15));
}

TEST_F(ChaosTest, NorOnAStripe) {
  Endure(/*mirrored=*/false, Setting("COVEY_FAULTS", IsLongRun() ? 250 : 4));
}

}  // namespace
}  // namespace covey::testing
