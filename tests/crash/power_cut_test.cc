// Cuts the power under real clients, a real server and the real RocksDB layer,
// on a disk that drops, reorders and tears what was not flushed. After each cut
// the filesystem must mount, check clean, and have kept its promises, and no
// snapshot may have changed.

#include <random>

#include "offline/with_store.h"
#include "tests/crash/lone_node.h"
#include "tests/support/matchers.h"
#include "volume/snapshot/scratch_volume.h"
#include "volume/snapshot/view.h"

namespace covey::testing {
namespace {

using Allocation = mdc::FileWriter::Allocation;
using model::kRootInode;

constexpr uint64_t kDiskBytes = 160 * kMiB;
constexpr uint64_t kFileBytes = 48 * kKiB;
constexpr int kCutsPerRun = 50;
constexpr int kPrograms = 4;

// Every state that one name has had since it was last confirmed.
struct Promised {
  std::vector<std::optional<std::string>> states = {std::nullopt};
  bool replaced_whole = false;  // It changes only by renames over it.
};
using Promises = std::map<std::string, Promised>;
using Contents = std::map<std::string, std::optional<std::string>>;

struct Setting {
  const char* layout;
  size_t disks;
  bool snapshots;
};
constexpr auto kSettings = std::to_array<Setting>({{"1", 1, false},
                                                   {"1", 1, true},
                                                   {"1", 1, false},
                                                   {"mirror(1,2)", 2, true},
                                                   {"stripe(1,2)", 2, true}});

// Empty if `found` is a state that a crash may leave.
std::string Judge(const Promised& promised,
                  const std::optional<std::string>& found) {
  if (std::ranges::count(promised.states, found) > 0) return "";
  if (!found) return "is missing";
  if (promised.replaced_whole) return "is not whole";
  std::vector<std::string> contents;
  for (const auto& state : promised.states) {
    if (state) contents.push_back(*state);
  }
  if (contents.empty()) return "has come back";
  const auto [least, most] =
      std::ranges::minmax(contents, {}, &std::string::size);
  if (found->size() < least.size() || found->size() > most.size()) {
    return "has a size that it never had";
  }
  for (size_t at = 0; at < found->size(); at++) {
    if (std::ranges::none_of(contents, [&](const std::string& content) {
          return (*found)[at] == (at < content.size() ? content[at] : '\0');
        })) {
      return absl::StrCat("has a byte at ", at, " that it was not promised");
    }
  }
  return "";
}

// The disk as a client sees it, perhaps without the client's flush.
class ClientDisk final : public volume::Volume {
 public:
  ClientDisk(volume::Volume& disk, bool flushes)
      : disk_(disk), flushes_(flushes) {}

  uint64_t size_bytes() const override { return disk_.size_bytes(); }
  uint32_t sector_bytes() const override { return disk_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return disk_.Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return disk_.Write(offset_bytes, std::move(parts));
  }
  Future<Status> Flush() override {
    return flushes_ ? disk_.Flush() : Ready(OkStatus());
  }

 private:
  volume::Volume& disk_;
  const bool flushes_;
};

// One seeded workload, and the disks that cuts during it would have left.
class Experiment {
 public:
  Experiment(uint64_t seed, bool clients_flush)
      : random_(seed),
        setting_(kSettings.at(seed % kSettings.size())),
        registry_(PlanVolumes(setting_.layout, setting_.disks, kDiskBytes)),
        clients_flush_(clients_flush) {
    while (disks_.size() < setting_.disks) {
      disks_.push_back(std::make_unique<MemoryDisk>(
          loop_.runtime(), kDiskBytes, seed % 4 == 0 ? 4096 : 512));
    }
  }

  // Returns the promises that were broken.
  std::vector<std::string> Run() {
    EXPECT_OK(loop_.RunUntilDone(Work()));
    EXPECT_EQ(cuts_.size(), kCutsPerRun);
    for (Cut& cut : cuts_) {
      const Status status = loop_.RunUntilDone(Recover(cut));
      if (!status.ok()) broken_.push_back(MessageOf(status));
      cut.disks.clear();
    }
    return broken_;
  }

  int snapshots_checked() const { return snapshots_checked_; }

 private:
  struct Cut {
    Disks disks;
    Promises promises;
    std::vector<uint32_t> snapshots;
  };

  Task<Status> Work() {
    LoneServer* surveyor = nullptr;
    LoneVolumes volumes(loop_, registry_, disks_,
                        {.hold = [this](bool held) { Hold(held); },
                         .settle = [this] { return Settle(); },
                         .survey = [&surveyor] { return surveyor->Survey(); }});
    CO_RETURN_IF_ERROR(co_await offline::FormatVolume(loop_, *volumes.base));
    // Cuts start before the store is opened, and so hit its recovery too.
    for (const auto& disk : disks_) {
      disk->SetLatency(100us);
      disk->SetFault([this](MemoryDisk::Op op, uint64_t, uint64_t) {
        if (op != MemoryDisk::Op::kRead) PerhapsCut();
        return false;
      });
    }
    LoneServer server(loop_, volumes.snapshots.origin());
    surveyor = &server;
    ClientDisk client_disk(volumes.snapshots.origin(), clients_flush_);
    Status status = co_await server.Open();
    for (auto& mount : mounts_) mount = server.Mount(client_disk);
    Scope scope(loop_);
    std::vector<Future<Status>> programs;
    for (int i = 0; i < kPrograms && status.ok(); i++)
      programs.push_back(Start(scope, Program(i)));
    if (setting_.snapshots && status.ok())
      programs.push_back(Start(scope, TakeSnapshots(volumes.snapshots.link())));
    status.Update(co_await AwaitAll(std::move(programs)));
    for (auto& mount : mounts_) status.Update(co_await mount->Leave());
    status.Update(co_await server.Close());
    mounts_ = {};
    co_return status;
  }

  void PerhapsCut() {
    if (cuts_.size() == kCutsPerRun || Below(16 * disks_.size()) != 0) return;
    Cut& cut = cuts_.emplace_back(Disks(), promises_, snapshots_);
    for (const auto& disk : disks_)
      cut.disks.push_back(disk->PowerCut(random_()));
  }

  void Hold(bool held) {
    for (auto& mount : mounts_) {
      if (mount) mount->client().set_held(held);
    }
  }

  Task<> Settle() {
    for (auto& mount : mounts_)
      EXPECT_OK(co_await mount->client().Settle(/*return_space=*/true));
  }

  Task<Status> TakeSnapshots(snapshot::Link& link) {
    for (uint32_t number = 1; cuts_.size() < kCutsPerRun; number++) {
      co_await Sleep(loop_, Below(4000) * 1us);
      CO_RETURN_IF_ERROR(co_await TakeSnapshot(link, number));
      if (snapshots_.size() < 3) continue;
      const auto victim =
          snapshots_.begin() + static_cast<int>(Below(snapshots_.size()));
      proto::SnapshotRequest request;
      request.set_remove(*victim);
      snapshots_.erase(victim);
      CO_RETURN_IF_ERROR((co_await link.Call(request)).status());
    }
    co_return OkStatus();
  }

  // It has each file as that was at some moment of the call, synced or not.
  Task<Status> TakeSnapshot(snapshot::Link& link, uint32_t number) {
    std::map<std::string, size_t> outdated;
    for (const auto& [name, promised] : promises_) {
      const size_t states = promised.states.size();
      outdated[name] =
          states - std::min<size_t>(states, changing_.contains(name) ? 2 : 1);
    }
    proto::SnapshotRequest request;
    request.mutable_create()->set_number(number);
    request.mutable_create()->set_name(std::to_string(number));
    request.mutable_create()->set_region_bytes(kBlockBytes << Below(5));
    taking_ = true;
    const Status taken = (co_await link.Call(request)).status();
    taking_ = false;
    if (ErrnoOf(taken) == EAGAIN) co_return OkStatus();
    CO_RETURN_IF_ERROR(taken);
    snapshots_.push_back(number);
    Promises promises = promises_;
    for (const auto& [name, count] : outdated) {
      auto& states = promises[name].states;
      states.erase(states.begin(), states.begin() + static_cast<int>(count));
    }
    CO_ASSIGN_OR_RETURN(contents_[number],
                        co_await ReadSnapshot(link, number, promises));
    Compare(contents_[number], promises, "in a snapshot ");
    co_return OkStatus();
  }

  Task<Status> Program(int number) {
    while (cuts_.size() < kCutsPerRun) {
      // Mostly on one node, so that much stays in its cache.
      TestMount& mount = *mounts_.at((number + (Below(8) == 0 ? 1 : 0)) % 2);
      const bool replace = Below(5) == 0;
      const std::string name =
          absl::StrCat(replace ? "whole" : "file", number, "-", Below(3));
      changing_.insert(name);
      CO_RETURN_IF_ERROR(replace ? co_await Replace(mount, name)
                                 : co_await Change(mount, name));
      changing_.erase(name);
    }
    co_return OkStatus();
  }

  Task<Status> Change(TestMount& mount, std::string name) {
    auto& states = promises_[name].states;
    if (!states.back()) {
      states.emplace_back("");
      co_return (co_await mount.Create(kRootInode, name)).status();
    }
    CO_ASSIGN_OR_RETURN(const InodeId id,
                        co_await mount.Lookup(kRootInode, name));
    const uint64_t choice = Below(20);
    if (choice == 0) {
      states.emplace_back();
      co_return co_await mount.Remove(kRootInode, name);
    }
    if (choice < 5) co_return co_await Confirm(name, id);

    const uint64_t unit = choice < 9 ? kBlockBytes : 1;
    const uint64_t begin = RoundDown(Below(kFileBytes), unit);
    const uint64_t length = RoundUp(1 + Below(kFileBytes / 4), unit);
    std::string& next = states.emplace_back(states.back()).value();
    if (choice >= 18) {
      next.resize(begin);
      co_return co_await mount.Truncate(id, begin);
    }
    const bool zero = choice >= 16;
    const std::string data =
        zero ? std::string(length, '\0') : MakeData(length);
    next.resize(std::max(next.size(), begin + length));
    next.replace(begin, length, data);
    if (zero) {
      co_return co_await mount.Allocate(id, {begin, begin + length},
                                        Allocation::kZero, false);
    }
    co_return choice < 9 ? co_await mount.WriteDirect(id, begin, data)
                         : co_await mount.Write(id, begin, data);
  }

  // As editors do, and with no fsync.
  Task<Status> Replace(TestMount& mount, std::string name) {
    const std::string temporary = name + ".new";
    const std::string data = MakeData(1 + Below(kFileBytes));
    CO_ASSIGN_OR_RETURN(const InodeId id,
                        co_await mount.Create(kRootInode, temporary));
    CO_RETURN_IF_ERROR(co_await mount.Write(id, 0, data));
    Promised& promised = promises_[name];
    promised.replaced_whole = true;
    // Only a file that takes another's place is promised to be whole.
    if (!promised.states.back()) CO_RETURN_IF_ERROR(co_await mount.Sync(id));
    promised.states.emplace_back(data);
    CO_RETURN_IF_ERROR(
        co_await mount.Rename(kRootInode, temporary, kRootInode, name));
    if (Below(4) != 0) co_return OkStatus();
    co_return co_await Confirm(name, id);
  }

  Task<Status> Confirm(const std::string& name, InodeId id) {
    if (Below(6) == 0) {
      for (auto& mount : mounts_) {
        CO_RETURN_IF_ERROR(co_await mount->client().SyncAll());
      }
    } else {
      // Whichever node made the changes.
      TestMount& mount = *mounts_.at(Below(2));
      CO_RETURN_IF_ERROR((co_await mount.Lookup(kRootInode, name)).status());
      CO_RETURN_IF_ERROR(co_await mount.Sync(id));
    }
    auto& states = promises_[name].states;
    if (!taking_) states.erase(states.begin(), states.end() - 1);
    co_return OkStatus();
  }

  Task<Status> Recover(Cut& cut) {
    LoneVolumes volumes(loop_, registry_, cut.disks);
    CO_ASSIGN_OR_RETURN(
        const Contents live,
        co_await CheckAndRead(volumes.snapshots.origin(), cut.promises));
    Compare(live, cut.promises, "");
    if (cut.snapshots.empty()) co_return OkStatus();
    // The recovery has written to the base by now.
    const uint32_t number = cut.snapshots[Below(cut.snapshots.size())];
    CO_ASSIGN_OR_RETURN(const Contents found,
                        co_await ReadSnapshot(volumes.snapshots.link(), number,
                                              contents_[number]));
    if (found != contents_[number])
      broken_.emplace_back("a snapshot has changed");
    snapshots_checked_++;
    co_return OkStatus();
  }

  Task<StatusOr<Contents>> ReadSnapshot(snapshot::Link& link, uint32_t number,
                                        const auto& names) {
    CO_ASSIGN_OR_RETURN(const auto view,
                        co_await snapshot::View::Open(link, number));
    snapshot::ScratchVolume scratch(loop_, *view);
    co_return co_await CheckAndRead(scratch, names);
  }

  // Runs fsck, mounts it, and reads the files that are keys of `names`.
  Task<StatusOr<Contents>> CheckAndRead(volume::Volume& volume,
                                        const auto& names) {
    CO_ASSIGN_OR_RETURN(const offline::FsckReport report,
                        co_await offline::CheckVolume(loop_, volume, false));
    for (const auto& problem : report.problems)
      broken_.push_back(problem.sentence);
    LoneServer server(loop_, volume);
    Status status = co_await server.Open();
    const auto mount = server.Mount(volume);
    Contents contents;
    for (const auto& [name, rest] : names) {
      if (status.ok()) status = co_await ReadInto(*mount, name, contents[name]);
    }
    status.Update(co_await mount->Leave());
    status.Update(co_await server.Close());
    CO_RETURN_IF_ERROR(status);
    co_return contents;
  }

  static Task<Status> ReadInto(TestMount& mount, std::string name,
                               std::optional<std::string>& found) {
    CO_ASSIGN_OR_RETURN(const InodeId id,
                        co_await mount.Lookup(kRootInode, name));
    if (id != 0) {
      CO_ASSIGN_OR_RETURN(found, co_await mount.Read(id));
    }
    co_return OkStatus();
  }

  void Compare(const Contents& contents, const Promises& promises,
               const char* where) {
    for (const auto& [name, promised] : promises) {
      if (const std::string wrong = Judge(promised, contents.at(name));
          !wrong.empty()) {
        broken_.push_back(absl::StrCat(where, name, " ", wrong));
      }
    }
  }

  uint64_t Below(uint64_t bound) { return random_() % bound; }
  std::string MakeData(uint64_t length) {
    std::string data(length, '\0');
    for (char& byte : data) byte = static_cast<char>(1 + Below(255));
    return data;
  }

  std::mt19937_64 random_;
  const Setting setting_;
  const disk::Registry registry_;
  const bool clients_flush_;
  EventLoop loop_;
  Disks disks_;
  std::array<std::unique_ptr<TestMount>, 2> mounts_;
  Promises promises_;
  std::set<std::string> changing_;
  bool taking_ = false;              // Meanwhile no state is forgotten.
  std::vector<uint32_t> snapshots_;  // Confirmed, and not being deleted.
  std::map<uint32_t, Contents> contents_;
  int snapshots_checked_ = 0;
  std::vector<Cut> cuts_;
  std::vector<std::string> broken_;
};

TEST(PowerCutTest, PromisesHoldAtAThousandCuts) {
  const int cuts = getenv("COVEY_LONG") != nullptr ? 10'000 : 1000;
  int with_snapshots = 0;
  for (int seed = 1; seed <= cuts / kCutsPerRun; seed++) {
    Experiment experiment(seed, /*clients_flush=*/true);
    ASSERT_THAT(experiment.Run(), ::testing::IsEmpty()) << "seed " << seed;
    with_snapshots += experiment.snapshots_checked();
  }
  std::cout << cuts << " cuts, " << with_snapshots << " with a snapshot\n";
  EXPECT_GT(with_snapshots, cuts / 10);
}

TEST(PowerCutTest, TheyAreBrokenWithoutTheFlushBetweenDataAndMetadata) {
  for (int seed = 1; seed <= 20; seed++) {
    if (!Experiment(seed, /*clients_flush=*/false).Run().empty()) return;
  }
  FAIL() << "the test cannot see a missing flush";
}

}  // namespace
}  // namespace covey::testing
