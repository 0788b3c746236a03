// Whole clusters under a file workload. The server fails or moves, and further
// failures are aimed at every step of what follows.
#include <gtest/gtest.h>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "tests/cells/ending.h"
#include "tests/support/seeds.h"

namespace covey::testing {
namespace {

using corpse::PassKind;
using proto::Order;

constexpr uint64_t kUsualSeeds = 600;
constexpr Duration kPatience = 90s;

// The server is the one that is elected, or the source of a move.
enum class Role : uint8_t { kLeader, kServer, kTarget, kClient };
constexpr size_t kRoles = 4;

struct Aim {
  Step step;
  Role role;

  auto operator<=>(const Aim&) const = default;
};

// The first pass elects nobody, so it has no steps between its first and last.
// Orders outside any pass count as its.
std::vector<Aim> AllAims() {
  std::vector<Step> steps;
  for (const Order::Step step :
       {Order::INITIALIZE, Order::ABORT, Order::CELLDOWN, Order::COMPLETE,
        Order::FINISH}) {
    steps.emplace_back(PassKind::kUnfinishedMoves, step);
  }
  for (const PassKind kind :
       {PassKind::kInfrastructure, PassKind::kFilesystems, PassKind::kMove}) {
    for (int step = Order::CELLDOWN; step <= Order::COMPLETE; step++) {
      steps.emplace_back(kind, static_cast<Order::Step>(step));
    }
  }
  std::vector<Aim> aims;
  for (const Step& step : steps) {
    for (const Role role :
         {Role::kLeader, Role::kServer, Role::kTarget, Role::kClient}) {
      if (role != Role::kTarget || step.first == PassKind::kMove) {
        aims.push_back({step, role});
      }
    }
  }
  return aims;
}

// How often each aim was hit, by a second failure and by a third.
using Hits = std::map<Aim, std::array<uint64_t, 2>>;

void Print(const Hits& hits) {
  constexpr std::array kPasses = {"moves", "names", "filesystems",
                                  "relocation"};
  std::map<Step, std::array<std::string, kRoles>> rows;
  for (const auto& [aim, counts] : hits) {
    rows[aim.step].at(static_cast<size_t>(aim.role)) =
        absl::StrFormat("%d/%d", counts[0], counts[1]);
  }
  constexpr char kRow[] = "%-12s %-12s %14s %14s %14s %14s\n";
  absl::PrintF("Second/third failures at each step:\n");
  absl::PrintF(kRow, "pass", "step", "leader", "server/source", "target",
               "client");
  for (const auto& [step, row] : rows) {
    const bool in_pass =
        step.second >= Order::CELLDOWN && step.second <= Order::COMPLETE;
    absl::PrintF(kRow,
                 in_pass ? kPasses.at(static_cast<size_t>(step.first)) : "",
                 absl::AsciiStrToLower(Order::Step_Name(step.second)), row[0],
                 row[1], row[2], row[3]);
  }
}

Layout PickLayout(uint64_t seed) {
  Timeline dice(~seed);
  Layout layout;
  layout.voters = dice.OneIn(12) ? 1 : 3 + dice.Below(3);
  layout.clients = layout.voters == 1 ? 2 : layout.voters < 5 && dice.OneIn(2);
  layout.disk = dice.OneIn(3)   ? DiskKind::kPlain
                : dice.OneIn(4) ? DiskKind::kKernel
                                : DiskKind::kIscsi;
  if (layout.disk == DiskKind::kPlain && !dice.OneIn(4)) {
    layout.nodes_per_host = cms::kMaxVoters;
  }
  layout.filesystems = dice.OneIn(5) ? 2 : 1;
  layout.last_serves = !dice.OneIn(3);
  LogInfo("%d voters, %d clients, %d a host, disk %d, %d filesystems",
          layout.voters, layout.clients, layout.nodes_per_host,
          static_cast<int>(layout.disk), layout.filesystems);
  return layout;
}

class Ordeal {
 public:
  Ordeal(uint64_t seed, Hits& hits)
      : cells_(seed, PickLayout(seed)),
        dice_(cells_.timeline()),
        mounts_(cells_),
        hits_(hits),
        only_kills_(dice_.OneIn(2)) {
    static const std::vector<Aim> aims = AllAims();
    aims_[0] = aims[seed % aims.size()];
    aims_[1] = aims[dice_.Below(aims.size())];
    cells_.set_on_step([this](Cells::Daemon& daemon) { OnStep(daemon); });
  }

  // Returns the first foul.
  std::string Run() {
    cells_.Start(0);
    cells_.RunFor(50ms);
    if (Recover()) Suffer();
    if (Recover() && dice_.OneIn(4)) CutAllPower();
    if (Recover()) mounts_.Inspect(dice_.Below(cells_.size()));
    if (Recover()) ShutDownAndCheck(cells_, mounts_);
    return cells_.referee().foul();
  }

  uint64_t jobs_done() const { return mounts_.jobs_done(); }

 private:
  Duration timeout() const { return cells_.layout().timeout; }

  void Suffer() {
    for (size_t node = 0; node < cells_.size(); node++) {
      spared_[node] = cells_.daemon(node)->life.id;
    }
    mounts_.Assign(24);
    cells_.RunFor(dice_.UpTo(80ms));
    armed_ = true;
    Begin();
    cells_.RunFor(dice_.OneIn(3) ? dice_.UpTo(100ms) : 2 * timeout());
    if (struck_ == 1 && aims_[1].step.first == PassKind::kMove) {
      mounts_.Assign(8);
      Relocate();
      cells_.RunFor(100ms);
    }
    if (dice_.OneIn(2)) cells_.RunFor(dice_.UpTo(2 * timeout()));
    mounts_.Assign(4);
    if (!Recover()) return;
    armed_ = false;
    for (const auto& [node, id] : spared_) {
      if (only_kills_ && cells_.daemon(node)->life.id != id) {
        cells_.referee().Foul("a survivor was evicted: " + Cells::NameOf(node));
      }
    }
  }

  void Begin() {
    const size_t server = Find(Role::kServer, *cells_.daemon(0)).value();
    if (aims_[0].step.first == PassKind::kMove && !dice_.OneIn(4)) {
      Relocate();
    } else if (aims_[0].step.first == PassKind::kMove) {
      spared_.erase(server);
      mounts_.Stop(server);
    } else if (dice_.OneIn(8)) {
      LogInfo("failing the store");
      mounts_.AllowStoreFailure();
      cells_.storage().stores.at(1).Fail();
    } else if (!only_kills_ && dice_.OneIn(8)) {
      mounts_.OnCacheLost();
      cells_.RestartTarget(cells_.storage().home().name(), dice_.UpTo(300ms));
    } else {
      Fail(server);
    }
  }

  void Relocate() {
    for (size_t node = 0; node < cells_.size(); node++) {
      const Cells::Daemon* daemon = cells_.daemon(node);
      if (daemon == nullptr || daemon->member() == nullptr ||
          daemon->process.paused()) {
        continue;
      }
      const std::optional<size_t> target = Find(Role::kTarget, *daemon);
      if (!target) continue;
      proto::Command command;
      command.mutable_relocate()->set_filesystem(1);
      command.mutable_relocate()->set_node(Cells::NameOf(*target));
      cells_.Command(node, command);
      move_ = {Find(Role::kServer, *daemon).value(), *target};
      return;
    }
  }

  void Fail(size_t node) {
    spared_.erase(node);
    switch (only_kills_ ? 0 : dice_.Below(6)) {
      case 0:
        return cells_.Kill(node);
      case 1:
        if (cells_.layout().nodes_per_host > 1) return cells_.Kill(node);
        return cells_.PowerOff(node);
      case 2:
        cells_.SlowDisk(node, dice_.UpTo(2 * timeout()));
        dice_.After(dice_.UpTo(20ms), [this, node] { cells_.Kill(node); });
        return;
      case 3:
        return cells_.Pause(node);
      case 4:
        cells_.BreakLogin(node, dice_.UpTo(2 * timeout()));
        [[fallthrough]];
      default:
        LogInfo("isolating %s", Cells::NameOf(node));
        cells_.network().Isolate(node);
    }
  }

  // As `witness` sees it.
  std::optional<size_t> Find(Role role, const Cells::Daemon& witness) {
    const node::Incarnation& member = *witness.member();
    const cms::View& view = member.membership()->view();
    const size_t leader = Cells::NodeOf(*cms::LeaderOf(view));
    if (role == Role::kLeader) return leader;
    std::vector<size_t> line;  // Those that would serve, in that order.
    const auto serving = member.filesystems().ServerOf(1);
    for (const cms::Member* each : node::Filesystems::Candidates(view, 1)) {
      line.insert(serving && serving->member() == each->id() ? line.begin()
                                                             : line.end(),
                  Cells::NodeOf(*each));
    }
    if (move_ && witness.step.first == PassKind::kMove) {
      line = {move_->first, move_->second};
    }
    if (role == Role::kServer) return line[0];
    if (role == Role::kTarget) {
      return line.size() > 1 ? std::optional(line[1]) : std::nullopt;
    }
    for (size_t node = cells_.size(); node-- > 0;) {
      const bool is_target = witness.step.first == PassKind::kMove &&
                             line.size() > 1 && node == line[1];
      if (node != leader && node != line[0] && !is_target &&
          spared_.contains(node)) {
        return node;
      }
    }
    return std::nullopt;
  }

  // It strikes at once, so some nodes have taken the step and some have not.
  void OnStep(Cells::Daemon& daemon) {
    if (daemon.step.second == Order::COMPLETE) mounts_.CheckTokens();
    if (daemon.step == Step(PassKind::kMove, Order::CELLDOWN) && !move_) {
      move_ = {Find(Role::kServer, daemon).value(),
               Find(Role::kTarget, daemon).value_or(daemon.node)};
    }
    if (!armed_ || struck_ == aims_.size() ||
        daemon.step != aims_.at(struck_).step) {
      return;
    }
    const bool only_on_server = daemon.step.second == Order::RECONSTRUCT ||
                                daemon.step.second == Order::INSTANTIATE;
    const std::optional<size_t> victim = Find(aims_.at(struck_).role, daemon);
    if ((!only_on_server && dice_.OneIn(3)) || !victim ||
        !spared_.contains(*victim)) {
      return;
    }
    LogInfo("striking at pass %d, %s", static_cast<int>(daemon.step.first),
            Order::Step_Name(daemon.step.second));
    hits_[aims_.at(struck_)].at(struck_)++;
    struck_++;
    spared_.erase(*victim);
    dice_.After(0s, [this, node = *victim] { Fail(node); });
  }

  bool Recover() {
    return cells_.RunUntil("the programs to finish", kPatience, [&] {
      cells_.network().Heal();
      for (size_t node = 0; node < cells_.size(); node++) {
        if (mounts_.HasFailed(node)) {
          spared_.erase(node);
          cells_.Kill(node);
        }
        cells_.Resume(node);
        cells_.Start(node);
      }
      return cells_.Settled() && mounts_.Idle();
    });
  }

  void CutAllPower() {
    mounts_.Assign(8);
    cells_.RunFor(dice_.UpTo(40ms));
    for (size_t node = 0; node < cells_.size(); node++) cells_.PowerOff(node);
    cells_.storage().home().Restart();
    mounts_.OnCacheLost();
    mounts_.Assign(0);
  }

  Cells cells_;
  Timeline& dice_;
  Mounts mounts_;
  Hits& hits_;
  const bool only_kills_;  // Then no other node may be evicted.
  std::array<Aim, 2> aims_ = {};
  bool armed_ = false;
  size_t struck_ = 0;
  std::map<size_t, cms::MemberId> spared_;
  std::optional<std::pair<size_t, size_t>> move_;  // Its source and target.
};

TEST(RecoverySimTest, KeepsPromisesWhateverFailsAtWhicheverStep) {
  Hits hits;
  uint64_t jobs = 0;
  const uint64_t seeds = RunSeeds(kUsualSeeds, 100'000, [&](uint64_t seed) {
    Ordeal ordeal(seed, hits);
    std::string foul = ordeal.Run();
    jobs += ordeal.jobs_done();
    return foul;
  });
  if (seeds < kUsualSeeds) return;
  Print(hits);
  absl::PrintF("%d seeds, %d jobs\n", seeds, jobs);
  for (const Aim& aim : AllAims()) {
    EXPECT_GT(hits[aim][0], 0);
    EXPECT_TRUE(hits[aim][1] > 0 || seeds < 10 * kUsualSeeds);
  }
}

}  // namespace
}  // namespace covey::testing
