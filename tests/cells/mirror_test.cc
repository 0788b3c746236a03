// Whole clusters under a file workload, on mirrors whose disks fail and whose
// layouts change while nodes fail too; and the same with snapshots.
#include <gtest/gtest.h>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "tests/cells/ending.h"
#include "tests/cells/snapshots.h"
#include "tests/support/seeds.h"
#include "volume/edits.h"
#include "volume/repositories.h"

namespace covey::testing {
namespace {

using disk::Registry;

constexpr uint64_t kUsualSeeds = 60;
constexpr uint64_t kUsualSnapshotSeeds = 30;
constexpr Duration kPatience = 120s;

Layout PickLayout(uint64_t seed, bool snapshots) {
  constexpr std::array<std::pair<const char*, size_t>, 6> kVolumes = {{
      {"mirror(1,2)", 2},
      {"mirror(1,2,3)", 3},
      {"mirror(1,stripe(2,3))", 3},
      {"stripe(mirror(1,2),mirror(3,4))", 4},
      {"1", 1},
      {"stripe(1,2)", 2},
  }};
  Timeline dice(~seed);
  Layout layout = {
      .voters = 1 + dice.Below(4), .clients = dice.OneIn(3), .spare_disks = 3};
  std::tie(layout.volume, layout.disks) =
      kVolumes.at(dice.Below(kVolumes.size() - (snapshots ? 0 : 1)));
  layout.disk = dice.OneIn(3)   ? DiskKind::kPlain
                : dice.OneIn(3) ? DiskKind::kKernel
                                : DiskKind::kIscsi;
  if (layout.disk == DiskKind::kPlain) layout.nodes_per_host = cms::kMaxVoters;
  layout.filesystems = dice.OneIn(6) ? 2 : 1;
  layout.last_serves = dice.OneIn(2);
  if (snapshots && dice.OneIn(3)) layout.room_bytes = 2 * kMiB;
  LogInfo("%d voters, %d clients, %s, disk %d, %d filesystems", layout.voters,
          layout.clients, layout.volume, static_cast<int>(layout.disk),
          layout.filesystems);
  return layout;
}

class Ordeal {
 public:
  Ordeal(uint64_t seed, bool snapshots, Tally& tally)
      : cells_(seed, PickLayout(seed, snapshots)),
        dice_(cells_.timeline()),
        mounts_(cells_),
        tally_(tally),
        next_spare_(cells_.layout().disks + 1) {
    if (snapshots) snapshots_.emplace(cells_, mounts_, tally);
  }

  // Returns the first foul.
  std::string Run() {
    cells_.Start(0);
    cells_.RunFor(50ms);
    for (int round = 0; round < 3 && Recover(); round++) Suffer();
    if (Recover()) mounts_.Inspect(dice_.Below(cells_.size()));
    if (Recover() && snapshots_) snapshots_->VisitAll();
    if (Recover()) ShutDownAndCheck(cells_, mounts_);
    if (cells_.referee().foul().empty() && snapshots_) snapshots_->Check();
    if (cells_.referee().foul().empty()) CompareLegs();
    return cells_.referee().foul();
  }

 private:
  const Registry& registry() { return cells_.storage().registry(); }
  Duration timeout() const { return cells_.layout().timeout; }
  std::string AnyOf(const volume::Uuids& disks) {
    return *std::next(disks.begin(),
                      static_cast<int>(dice_.Below(disks.size())));
  }
  volume::Uuids Disks() {
    return volume::DisksOf(registry(), registry().volumes(0).layout());
  }

  void Suffer() {
    std::vector<cms::MemberId> lives;
    for (size_t node = 0; node < cells_.size(); node++)
      lives.push_back(cells_.daemon(node)->life.id);
    if (snapshots_) snapshots_->Check();
    mounts_.Assign(16);
    UseSnapshots();
    cells_.RunFor(dice_.UpTo(60ms));
    const bool changes = dice_.OneIn(2);
    if (changes) {
      Change();
    } else {
      FailDisk();
    }
    const bool nodes_fail = dice_.OneIn(2);
    for (int strike = 0; strike < 2; strike++) {
      cells_.RunFor(dice_.UpTo(dice_.OneIn(2) ? 30ms : timeout()));
      mounts_.Assign(8);
      UseSnapshots();
      cells_.RunFor(dice_.UpTo(30ms));
      if (nodes_fail && (strike == 0 || dice_.OneIn(3))) FailNodes();
    }
    if (!Recover() || nodes_fail) return;
    for (size_t node = 0; node < cells_.size(); node++) {
      if (cells_.daemon(node)->life.id != lives[node]) {
        cells_.referee().Foul("a disk has cost a node its place: " +
                              Cells::NameOf(node));
      }
    }
  }

  void UseSnapshots() {
    for (int times = 0; snapshots_ && times < 2; times++) {
      snapshots_->Act();
      cells_.RunFor(dice_.UpTo(20ms));
    }
  }

  void FailDisk() {
    const std::string uuid = AnyOf(Disks());
    if (!volume::CanLose(registry(), {uuid})) return;
    const bool lasting = dice_.OneIn(3);
    cells_.FailDisk(uuid, lasting ? 4 * timeout() : dice_.UpTo(timeout()));
    if (!lasting) return;
    // The programs must not have to wait for it.
    cells_.RunUntil("the cluster to go on", 3 * timeout(), [&] {
      return cells_.Settled() && mounts_.Idle() &&
             !volume::DisksIn(registry(), Registry::Disk::FAILED).empty();
    });
    tally_[uuid == "home" ? "first disk lost" : "other disk lost"]++;
  }

  void Change() {
    proto::Command command;
    Registry& next = *command.mutable_configure() = registry();
    const auto spare = [&] {
      const std::string uuid = absl::StrCat("disk", next_spare_++);
      cells_.storage().targets.at(uuid).registry() = registry();
      Cells::ListDisk(next, uuid);
      return uuid;
    };
    const std::array kinds = {"attach", "detach", "replace", "grow", "scrub"};
    const std::string kind = kinds.at(dice_.Below(kinds.size()));
    Status status;
    if (kind == "attach") {
      status = volume::Attach(next, 1, {.disk = spare()});
    } else if (kind == "detach") {
      status = volume::Detach(next, 1, AnyOf(Disks()));
    } else if (kind == "replace") {
      status = volume::Evacuate(next, AnyOf(Disks()), {spare()});
    } else if (kind == "grow") {
      // By a little.
      for (Registry::Disk& disk : *next.mutable_disks()) {
        const uint64_t unassigned = volume::UnassignedBytes(next, disk);
        disk.set_reserve_bytes(unassigned - std::min(unassigned, 4 * kMiB));
      }
      status = volume::Grow(next, 1,
                            volume::ShapeOf(next, next.volumes(0).layout()));
    } else {
      status = next.volumes(0).mastered() ? OkStatus() : PosixError(EINVAL);
      volume::StartCheck(*next.mutable_volumes(0), Registry::Volume::REPORT);
    }
    if (!status.ok()) return;
    LogInfo("changing the volume: %s", kind);
    const uint64_t before = registry().generation();
    cells_.Command(dice_.Below(cells_.size()), command);
    // A repository that grows may get in its way.
    if (dice_.OneIn(3) || snapshots_) return;
    cells_.RunUntil("the change", kPatience,
                    [&] { return registry().generation() > before; });
    tally_[kind]++;
  }

  // The master more often than not.
  void FailNodes() {
    size_t node = dice_.Below(cells_.size());
    const Cells::Daemon* daemon = cells_.daemon(node);
    if (daemon != nullptr && daemon->member() != nullptr && dice_.OneIn(2)) {
      node =
          Cells::NodeOf(*cms::LeaderOf(daemon->member()->membership()->view()));
      if (volume::NeedsRevive(registry(), registry().volumes(0).layout()))
        tally_["master failed in a revive"]++;
    }
    switch (dice_.Below(6)) {
      case 0:
        return cells_.Pause(node);
      case 1:
        return cells_.network().Isolate(node);
      case 2:
        for (node = 0; node < cells_.size(); node++) cells_.PowerOff(node);
        for (auto& [uuid, target] : cells_.storage().targets) target.Restart();
        tally_["power cut"]++;
        return mounts_.OnCacheLost();
      default:
        cells_.Kill(node);
    }
  }

  // Whether every disk is back, and no master has anything left to do.
  bool Whole() {
    for (const Registry::Volume& listed : registry().volumes()) {
      if (listed.check() != Registry::Volume::NONE ||
          volume::NeedsRevive(registry(), listed.layout())) {
        return false;
      }
      // A repository can be given space that has been used.
      if (listed.differing_bytes() != 0 &&
          listed.id() != volume::RepositoryOf(registry(), 1))
        cells_.referee().Foul("a scrub has found the legs unequal");
    }
    const node::Incarnation& member = *cells_.daemon(0)->member();
    return member.membership()->view().registry().generation() ==
               registry().generation() &&
           std::ranges::all_of(
               registry().disks(), [](const Registry::Disk& disk) {
                 return disk.state() == Registry::Disk::CURRENT &&
                        !disk.leaving();
               });
  }

  bool Recover() {
    return cells_.RunUntil(
        "the programs and the revives to finish", kPatience, [&] {
          cells_.network().Heal();
          for (size_t node = 0; node < cells_.size(); node++) {
            cells_.Resume(node);
            cells_.Start(node);
          }
          if (!cells_.Settled() || !mounts_.Idle() ||
              (snapshots_ && !snapshots_->Idle()))
            return false;
          for (size_t node = 0; node < cells_.size(); node++) {
            if (cells_.daemon(node)->member()->mirrors().mending())
              return false;
          }
          return std::ranges::none_of(
                     cells_.storage().targets,
                     [](const auto& entry) { return entry.second.down(); }) &&
                 Whole();
        });
  }

  void CompareLegs() {
    for (const Registry::Volume& listed : registry().volumes()) {
      for (uint64_t at = 0; at < volume::LengthOf(registry(), listed.layout());
           at += kBlockBytes) {
        const std::vector<Buffer> copies =
            cells_.storage().CopiesOf(listed.id(), at);
        if (std::ranges::count(copies, copies[0].view(), &Buffer::view) <
            std::ssize(copies)) {
          return cells_.referee().Foul(
              absl::StrCat("the legs differ at byte ", at));
        }
      }
    }
  }

  Cells cells_;
  Timeline& dice_;
  Mounts mounts_;
  Tally& tally_;
  size_t next_spare_;
  std::optional<Snapshots> snapshots_;
};

TEST(MirrorSimTest, KeepsPromisesAndTheLegsEqual) {
  Tally tally;
  const uint64_t seeds = RunSeeds(kUsualSeeds, 20'000, [&](uint64_t seed) {
    return Ordeal(seed, /*snapshots=*/false, tally).Run();
  });
  if (seeds < kUsualSeeds) return;
  std::cout << seeds << " seeds: " << ::testing::PrintToString(tally) << "\n";
  for (const char* event :
       {"attach", "detach", "replace", "grow", "scrub", "first disk lost",
        "other disk lost", "master failed in a revive", "power cut"}) {
    EXPECT_GT(tally[event], 0) << event;
  }
}

TEST(SnapshotSimTest, NoSnapshotEverChanges) {
  Tally tally;
  const uint64_t seeds =
      RunSeeds(kUsualSnapshotSeeds, 20'000, [&](uint64_t seed) {
        return Ordeal(seed, /*snapshots=*/true, tally).Run();
      });
  if (seeds < kUsualSnapshotSeeds) return;
  std::cout << seeds << " seeds: " << ::testing::PrintToString(tally) << "\n";
  for (const char* event :
       {"snapshot read", "snapshot written", "snapshot deleted",
        "snapshot compared", "snapshot found dropped", "power cut"}) {
    EXPECT_GT(tally[event], 0) << event;
  }
}

}  // namespace
}  // namespace covey::testing
