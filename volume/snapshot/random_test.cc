// Random writes, creations, deletions, writes to snapshots, restores and power
// cuts, against a model that keeps a full copy of each snapshot.
#include <gtest/gtest.h>

#include <map>

#include "base/byte_range.h"
#include "base/has.h"
#include "base/log.h"
#include "tests/support/matchers.h"
#include "volume/snapshot/test_rig.h"

namespace covey::snapshot {
namespace {

constexpr uint64_t kBaseBytes = 256 * kKiB;
constexpr uint64_t kSectorBytes = 512;
constexpr Range kAll = {0, kBaseBytes};
constexpr int kSteps = 60;

using Tally = std::map<std::string, int>;

class Experiment {
 public:
  // In one of three the repository runs full.
  Experiment(uint64_t seed, Tally& tally)
      : rig_(seed, kBaseBytes, 1280 * kKiB,
             seed % 3 == 0 ? 1536 * kKiB : 8 * kMiB),
        tally_(tally) {
    copies_[0].bytes = Data(kBaseBytes);
    rig_.base->Poke(0, copies_[0].bytes);
  }

  void Step() {
    for (testing::MemoryDisk* disk : {rig_.base.get(), rig_.disk.get()})
      disk->SetLatency(100us);
    const uint64_t choice = Below(20);
    if (choice < 4) {
      Create();
    } else if (choice < 6 && copies_.size() > 2) {
      Delete();
    } else if (choice < 7 && copies_.size() > 1) {
      Restore();
    } else {
      WriteSome();
    }
    NoteDrops();
    for (const auto& [number, copy] : copies_) {
      ASSERT_TRUE(Read(number, kAll) == copy.bytes) << "snapshot " << number;
    }
  }

  // All space comes back.
  void End() {
    for (const auto& [number, copy] : copies_) {
      if (number != 0) ASSERT_OK(rig_.sim.RunUntilDone(rig_.Delete(number)));
    }
    EXPECT_LT(rig_.Listing().used_bytes(), 1100 * kKiB);
  }

 private:
  struct Copy {
    std::string bytes;
    RangeSet free = {};
    uint64_t region_bytes = 0;
    bool writable = true;
  };

  uint64_t Below(uint64_t bound) { return rig_.sim.Below(bound); }
  uint32_t AnySnapshot() {
    return std::next(copies_.begin(),
                     static_cast<int>(1 + Below(copies_.size() - 1)))
        ->first;
  }
  Range AnyPartOf(Range bytes, uint64_t unit) {
    const uint64_t begin = bytes.begin + RoundDown(Below(bytes.length()), unit);
    return {begin, begin + RoundUp(1 + Below(bytes.end - begin), unit)};
  }
  std::string Data(uint64_t size) {
    std::string data;
    while (data.size() < size)
      data.append(kSectorBytes / 2, static_cast<char>(1 + Below(255)));
    return data;
  }
  std::string Read(uint32_t number, Range bytes) {
    return rig_.sim.RunUntilDone(rig_.Read(number, bytes)).value();
  }
  bool Exists(uint32_t number) {
    return Has(rig_.Listing().snapshots(), number, &proto::Snapshot::number);
  }

  // Returns their results, or none if it has cut the power in the middle.
  std::optional<std::vector<Status>> RunOrCut(std::vector<Task<Status>> tasks) {
    const bool cuts = Below(5) == 0;
    if (cuts) {
      EXPECT_OK(rig_.sim.RunUntilDone(rig_.base->Flush()));
      EXPECT_OK(rig_.sim.RunUntilDone(rig_.disk->Flush()));
    }
    Scope scope(rig_.sim);
    std::vector<Future<Status>> futures;
    for (Task<Status>& task : tasks)
      futures.push_back(Start(scope, std::move(task)));
    if (cuts) {
      rig_.sim.RunFor(Below(700) * 1us);
      scope.Cancel();
      rig_.CutPower();
      tally_["power cut"]++;
      return std::nullopt;
    }
    std::vector<Status> results;
    for (Future<Status>& future : futures)
      results.push_back(rig_.sim.RunUntilDone(std::move(future)));
    return results;
  }
  std::optional<Status> RunOrCut(Task<Status> task) {
    std::vector<Task<Status>> one;
    one.push_back(std::move(task));
    const auto results = RunOrCut(std::move(one));
    return results ? std::optional(results->front()) : std::nullopt;
  }

  void Create() {
    Copy copy = {copies_[0].bytes, {}, kBlockBytes << Below(5), Below(2) == 0};
    rig_.free = {};
    for (uint64_t runs = Below(4); runs > 0; runs--)
      rig_.free.Add(AnyPartOf(kAll, kBlockBytes));
    for (const Range run : rig_.free.ranges())
      copy.free.Add(Narrow(run, copy.region_bytes));
    for (const Range run : copy.free.ranges())
      copy.bytes.replace(run.begin, run.length(), run.length(), '\0');
    const uint32_t number = ++last_number_;
    const auto result =
        RunOrCut(rig_.Create(number, copy.region_bytes, copy.writable));
    if (result && ErrnoOf(*result) != EAGAIN) {
      ASSERT_OK(*result);
      ASSERT_TRUE(Exists(number));
    }
    if (Exists(number)) copies_[number] = std::move(copy);
  }

  void Delete() {
    const uint32_t number = AnySnapshot();
    if (const auto result = RunOrCut(rig_.Delete(number))) {
      ASSERT_OK(*result);
      ASSERT_FALSE(Exists(number));
      tally_["deletion"]++;
    }
    if (!Exists(number)) copies_.erase(number);
  }

  void Restore() {
    const uint32_t number = rig_.restoring = AnySnapshot();
    rig_.node->Begin(number);
    std::optional<Status> result;
    while (!(result = RunOrCut(rig_.Restore(number))))
      tally_["interrupted restore"]++;
    ASSERT_OK(*result);
    ASSERT_TRUE(Exists(number));
    rig_.node->Begin(rig_.restoring = 0);
    for (const Range used : copies_[number].free.Gaps(kAll)) {
      copies_[0].bytes.replace(used.begin, used.length(), copies_[number].bytes,
                               used.begin, used.length());
    }
  }

  Task<Status> ReadAndCompare(uint32_t number, Range bytes) {
    const std::string expected =
        copies_[number].bytes.substr(bytes.begin, bytes.length());
    co_await Sleep(rig_.sim, Below(500) * 1us);
    CO_ASSIGN_OR_RETURN(const std::string found,
                        co_await rig_.Read(number, bytes));
    EXPECT_TRUE(found == expected)
        << "a read of snapshot " << number << " beside writes";
    co_return OkStatus();
  }

  // Three at once, each to another volume, while the other snapshots are read.
  void WriteSome() {
    std::map<uint32_t, std::pair<Range, std::string>> writes;
    for (int i = 0; i < 3; i++) {
      const uint32_t number =
          copies_.size() > 1 && Below(2) == 0 ? AnySnapshot() : 0;
      const uint64_t begin = RoundDown(Below(kBaseBytes), kSectorBytes);
      const Range bytes = AnyPartOf(
          {begin, std::min(kBaseBytes, begin + (64 * kKiB))}, kSectorBytes);
      if (copies_[number].writable)
        writes[number] = {bytes, Data(bytes.length())};
    }
    std::vector<Task<Status>> tasks;
    std::vector<uint32_t> numbers;
    for (const auto& [number, copy] : copies_) {
      if (number == 0 && !writes.contains(0)) continue;
      numbers.push_back(number);
      tasks.push_back(
          writes.contains(number)
              ? rig_.Write(number, writes[number].first.begin,
                           writes[number].second)
              : ReadAndCompare(number, AnyPartOf(kAll, kSectorBytes)));
    }
    const auto results = RunOrCut(std::move(tasks));
    NoteDrops();
    for (size_t i = 0; results && i < numbers.size(); i++) {
      if (copies_.contains(numbers[i])) ASSERT_OK(results->at(i));
    }
    for (const auto& [number, write] : writes) {
      if (copies_.contains(number))
        NoteWrite(number, write.first, write.second, results.has_value());
    }
  }

  // After a cut each sector is the old or the new.
  void NoteWrite(uint32_t number, Range bytes, const std::string& data,
                 bool whole) {
    Copy& copy = copies_[number];
    const std::string found = whole ? data : Read(number, bytes);
    for (size_t at = 0; at < data.size(); at += kSectorBytes) {
      const std::string sector = found.substr(at, kSectorBytes);
      ASSERT_TRUE(sector == data.substr(at, kSectorBytes) ||
                  sector == copy.bytes.substr(bytes.begin + at, kSectorBytes));
    }
    copy.bytes.replace(bytes.begin, bytes.length(), found);
    if (number == 0) return;
    // So that it is known which regions have come into use.
    if (!whole &&
        !rig_.sim.RunUntilDone(rig_.Write(number, bytes.begin, found)).ok())
      return;
    copy.free.Remove(Widen(bytes, copy.region_bytes));
    tally_[number == copies_.rbegin()->first ? "write to the newest"
                                             : "write to an older one"]++;
  }

  void NoteDrops() {
    const proto::SnapshotListing listing = rig_.Listing();
    for (const proto::Snapshot& dropped : listing.dropped()) {
      if (copies_.erase(dropped.number()) == 0) continue;
      tally_["drop"]++;
      EXPECT_EQ(rig_.repository_bytes, rig_.disk->size_bytes());
      EXPECT_THAT(rig_.sim.RunUntilDone(rig_.Read(dropped.number(), kAll)),
                  testing::FailsWith(EIO));
    }
  }

  Rig rig_;
  Tally& tally_;
  std::map<uint32_t, Copy> copies_;  // Number 0 is the base.
  uint32_t last_number_ = 0;
};

TEST(RandomSnapshotsTest, EachEqualsAFullCopy) {
  SetLogLevel(LogLevel::kOff);
  Tally tally;
  const uint64_t seeds = getenv("COVEY_LONG") != nullptr ? 5000 : 45;
  for (uint64_t seed = 1; seed <= seeds; seed++) {
    Experiment experiment(seed, tally);
    for (int step = 0; step < kSteps; step++) {
      experiment.Step();
      ASSERT_FALSE(HasFailure()) << "seed " << seed << ", step " << step;
    }
    experiment.End();
  }
  std::cout << seeds << " seeds: " << ::testing::PrintToString(tally) << "\n";
  for (const char* event :
       {"power cut", "deletion", "interrupted restore", "drop",
        "write to the newest", "write to an older one"}) {
    EXPECT_GT(tally[event], 0) << event;
  }
}

}  // namespace
}  // namespace covey::snapshot
