// Cuts the power under real clients, a real server and the real RocksDB layer,
// on a disk that drops, reorders and tears what was not flushed. After each cut
// the filesystem must mount, check clean, and have kept its promises.

#include <random>

#include "node/server_thread.h"
#include "node/thread_workplace.h"
#include "offline/with_store.h"
#include "rpc/local_channel.h"
#include "tests/sim/test_mount.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"

namespace covey::testing {
namespace {

using Allocation = mdc::FileWriter::Allocation;
using model::kRootInode;

constexpr uint64_t kDiskBytes = 128 * kMiB;
constexpr uint64_t kFileBytes = 48 * kKiB;
constexpr int kCutsPerRun = 50;
constexpr int kPrograms = 4;

// Every state that one name has had since it was last confirmed.
struct Promised {
  std::vector<std::optional<std::string>> states = {std::nullopt};
  bool replaced_whole = false;  // It changes only by renames over it.
};
using Promises = std::map<std::string, Promised>;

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
  ClientDisk(MemoryDisk& disk, bool flushes) : disk_(disk), flushes_(flushes) {}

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
  MemoryDisk& disk_;
  const bool flushes_;
};

// A server that no other node can take over from.
class LoneServer {
 public:
  LoneServer(EventLoop& loop, volume::Volume& disk)
      : loop_(loop),
        lease_(loop, Instant::max()),
        thread_(loop, std::make_unique<node::ThreadWorkplace>(loop), disk,
                lease_, [] {}) {}

  Future<Status> Open() { return thread_.Open({}, 0s); }
  Task<Status> Close() { return thread_.Close(); }

  std::unique_ptr<TestMount> Mount(volume::Volume& disk) {
    proto::Hello hello;
    hello.set_client(++clients_);
    auto mount =
        std::make_unique<TestMount>(loop_.runtime(), disk, lease_, hello);
    auto [ours, servers] = rpc::MakeLocalChannels();
    thread_.Accept(/*member=*/0, std::move(servers));
    mount->client().handle()->Retarget(std::move(ours), /*epoch=*/1);
    return mount;
  }

 private:
  EventLoop& loop_;
  cms::Lease lease_;
  node::ServerThread thread_;
  uint64_t clients_ = 0;
};

// One seeded workload, and the disks that cuts during it would have left.
class Experiment {
 public:
  Experiment(uint64_t seed, bool clients_flush)
      : random_(seed),
        disk_(loop_.runtime(), kDiskBytes, seed % 4 == 0 ? 4096 : 512),
        client_disk_(disk_, clients_flush) {}

  // Returns the promises that were broken.
  std::vector<std::string> Run() {
    EXPECT_OK(loop_.RunUntilDone(Work()));
    EXPECT_EQ(cuts_.size(), kCutsPerRun);
    for (Cut& cut : cuts_) {
      const Status status = loop_.RunUntilDone(Recover(cut));
      if (!status.ok()) broken_.push_back(MessageOf(status));
      cut.disk.reset();
    }
    return broken_;
  }

 private:
  struct Cut {
    std::unique_ptr<MemoryDisk> disk;
    Promises promises;
  };

  Task<Status> Work() {
    CO_RETURN_IF_ERROR(co_await offline::FormatVolume(loop_, disk_));
    disk_.SetLatency(100us);
    // Cuts start before the store is opened, and so hit its recovery too.
    disk_.SetFault([this](MemoryDisk::Op op, uint64_t, uint64_t) {
      if (op != MemoryDisk::Op::kRead && cuts_.size() < kCutsPerRun &&
          Below(16) == 0) {
        cuts_.push_back({disk_.PowerCut(random_()), promises_});
      }
      return false;
    });
    LoneServer server(loop_, disk_);
    Status status = co_await server.Open();
    for (auto& mount : mounts_) mount = server.Mount(client_disk_);
    Scope scope(loop_);
    std::vector<Future<Status>> programs;
    for (int i = 0; i < kPrograms && status.ok(); i++) {
      programs.push_back(Start(scope, Program(i)));
    }
    status.Update(co_await AwaitAll(std::move(programs)));
    for (auto& mount : mounts_) status.Update(co_await mount->Leave());
    status.Update(co_await server.Close());
    mounts_ = {};
    co_return status;
  }

  Task<Status> Program(int number) {
    while (cuts_.size() < kCutsPerRun) {
      // Mostly on one node, so that much stays in its cache.
      TestMount& mount = *mounts_.at((number + (Below(8) == 0 ? 1 : 0)) % 2);
      const bool replace = Below(5) == 0;
      const std::string name =
          absl::StrCat(replace ? "whole" : "file", number, "-", Below(3));
      CO_RETURN_IF_ERROR(replace ? co_await Replace(mount, name)
                                 : co_await Change(mount, name));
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
    states.erase(states.begin(), states.end() - 1);
    co_return OkStatus();
  }

  Task<Status> Recover(Cut& cut) {
    CO_ASSIGN_OR_RETURN(const offline::FsckReport report,
                        co_await offline::CheckVolume(loop_, *cut.disk, false));
    for (const auto& problem : report.problems) {
      broken_.push_back(problem.sentence);
    }
    LoneServer server(loop_, *cut.disk);
    Status status = co_await server.Open();
    const auto mount = server.Mount(*cut.disk);
    if (status.ok()) status = co_await Compare(*mount, cut.promises);
    status.Update(co_await mount->Leave());
    status.Update(co_await server.Close());
    co_return status;
  }

  Task<Status> Compare(TestMount& mount, const Promises& promises) {
    for (const auto& [name, promised] : promises) {
      CO_ASSIGN_OR_RETURN(const InodeId id,
                          co_await mount.Lookup(kRootInode, name));
      std::optional<std::string> found;
      if (id != 0) {
        CO_ASSIGN_OR_RETURN(found, co_await mount.Read(id));
      }
      if (const std::string wrong = Judge(promised, found); !wrong.empty()) {
        broken_.push_back(absl::StrCat(name, " ", wrong));
      }
    }
    co_return OkStatus();
  }

  uint64_t Below(uint64_t bound) { return random_() % bound; }
  std::string MakeData(uint64_t length) {
    std::string data(length, '\0');
    for (char& byte : data) byte = static_cast<char>(1 + Below(255));
    return data;
  }

  std::mt19937_64 random_;
  EventLoop loop_;
  MemoryDisk disk_;
  ClientDisk client_disk_;
  std::array<std::unique_ptr<TestMount>, 2> mounts_;
  Promises promises_;
  std::vector<Cut> cuts_;
  std::vector<std::string> broken_;
};

TEST(PowerCutTest, PromisesHoldAtAThousandCuts) {
  const int cuts = getenv("COVEY_LONG") != nullptr ? 10'000 : 1000;
  for (int seed = 1; seed <= cuts / kCutsPerRun; seed++) {
    ASSERT_THAT(Experiment(seed, /*clients_flush=*/true).Run(),
                ::testing::IsEmpty())
        << "seed " << seed;
  }
}

TEST(PowerCutTest, TheyAreBrokenWithoutTheFlushBetweenDataAndMetadata) {
  for (int seed = 1; seed <= 20; seed++) {
    if (!Experiment(seed, /*clients_flush=*/false).Run().empty()) return;
  }
  FAIL() << "the test cannot see a missing flush";
}

}  // namespace
}  // namespace covey::testing
