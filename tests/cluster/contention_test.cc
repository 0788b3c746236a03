// Three nodes fight over the same files and one directory.
//
// A worker publishes what it did only after the call returns. A checker reads
// that first and the filesystem second, which must be at least as new.

#include <sys/mman.h>

#include <atomic>
#include <cstring>
#include <iostream>
#include <list>
#include <random>

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

using Count = std::atomic<int64_t>;
using Mounts = std::vector<Path>;

// Every worker must finish a round in each such period.
constexpr Duration kProgressPeriod = 10s;
constexpr int kRoundsPerOpen = 50;

// A file starts with a slot for each writer, unaligned so that neighbours share
// pages, then a mapped counter. Appended records start in the counter's page.
constexpr int64_t kSlots = 6;
constexpr int64_t kSlotWords = 1100;
constexpr int64_t kSlotBytes = 8 * kSlotWords;
constexpr int64_t kCounterAt = kSlots * kSlotBytes;
constexpr int64_t kRecordsAt = kCounterAt + 8;
constexpr int64_t kRecordBytes = 100;

int64_t RandomBelow(int64_t bound) {
  thread_local std::minstd_rand random(std::random_device{}());
  return static_cast<int64_t>(random()) % bound;
}

void PauseUpTo(Duration longest) {
  std::this_thread::sleep_for(Duration(RandomBelow(longest.count())));
}

void Require(bool condition, const char* otherwise) {
  if (!condition) throw std::runtime_error(otherwise);
}

// Threads that repeat rounds until told to stop, or until one throws.
class Workers {
 public:
  using Round = std::function<void(const File&)>;

  // `path` is reopened now and then.
  void Start(const std::string& job, const Path& path, int flags,
             Duration longest_pause, const Round& round) {
    Worker& worker = workers_.emplace_back();
    worker.name = job + " at " + path.string();
    worker.thread = std::jthread([=, this, &worker] {
      try {
        while (!stop_) {
          const File file(path, flags);
          for (int i = 0; i < kRoundsPerOpen && !stop_; ++i, ++worker.rounds) {
            round(file);
            PauseUpTo(longest_pause);
          }
        }
      } catch (const std::exception& error) {
        if (!stop_.exchange(true)) {
          ADD_FAILURE() << worker.name << ": " << error.what();
        }
      }
    });
  }

  // Fails the test if any worker stalls. They have all ended on return.
  void RunFor(Duration time) {
    for (; time > 0s && !stop_; time -= kProgressPeriod) {
      if (Eventually([&] { return stop_.load(); }, kProgressPeriod)) break;
      for (Worker& worker : workers_) {
        const int64_t rounds = worker.rounds;
        if (std::exchange(worker.rounds_seen, rounds) < rounds) continue;
        ADD_FAILURE() << worker.name << " stalled after " << rounds
                      << " rounds";
        stop_ = true;
      }
    }
    stop_ = true;
    if (::testing::Test::HasFailure()) AbortMountsAndKillChildren();
    int64_t total = 0;
    for (Worker& worker : workers_) {
      worker.thread.join();
      total += worker.rounds;
    }
    std::cout << workers_.size() << " workers made " << total << " rounds\n";
  }

 private:
  struct Worker {
    std::string name;
    Count rounds;
    int64_t rounds_seen = 0;
    std::jthread thread;
  };

  std::atomic<bool> stop_ = false;
  std::list<Worker> workers_;
};

// One file, with what has been done to it.
class FileFight {
 public:
  FileFight(const Mounts& mounts, std::string name)
      : mounts_(mounts), name_(std::move(name)) {
    WriteFile(mounts[0] / name_, "");
    resize_file(mounts[0] / name_, kRecordsAt);
  }

  // Only the first `mapping_nodes` open it O_RDWR; the rest can share tokens.
  void Start(Workers& workers, int64_t mapping_nodes) {
    for (int64_t node = 0; node < std::ssize(mounts_); ++node) {
      const Path path = mounts_[node] / name_;
      if (node < mapping_nodes) {
        workers.Start("mmap", path, O_RDWR, 1ms,
                      [this](const File& file) { Increment(file); });
        workers.Start("cached write", path, O_RDWR, 2ms,
                      [this, node](const File& file) {
                        WriteSlot(file, 2 * node);
                        CheckSlot(file, 2 * node);
                      });
      }
      workers.Start(
          "write", path, O_WRONLY, 4ms,
          [this, node](const File& file) { WriteSlot(file, (2 * node) + 1); });
      workers.Start("append", path, O_WRONLY | O_APPEND, 4ms,
                    [this](const File& file) { Append(file); });
      workers.Start("read", path, O_RDONLY, 500us, [this](const File& file) {
        CheckSlot(file, RandomBelow(kSlots));
      });
      workers.Start("read of the tail", path, O_RDONLY, 500us,
                    [this](const File& file) { CheckRecords(file); });
    }
    workers.Start("truncate " + name_, mounts_[0], O_PATH, 50ms,
                  [this](const File&) { Truncate(); });
  }

  void CheckAtRest(const Path& mount) const {
    const File file(mount / name_, O_RDONLY);
    EXPECT_EQ(ReadWords(file, kCounterAt, 1)[0], increments_) << mount / name_;
    for (int64_t slot = 0; slot < kSlots; ++slot) {
      EXPECT_TRUE(ReadWords(file, slot * kSlotBytes, kSlotWords) ==
                  std::vector<int64_t>(kSlotWords, versions_[slot]))
          << "slot " << slot << " of " << mount / name_;
    }
  }

 private:
  static std::vector<int64_t> ReadWords(const File& file, int64_t offset,
                                        int64_t count) {
    const std::string bytes = file.ReadAt(offset, count * 8);
    Require(std::ssize(bytes) == count * 8, "short read");
    std::vector<int64_t> words(count);
    std::memcpy(words.data(), bytes.data(), bytes.size());
    return words;
  }

  void CheckSlot(const File& file, int64_t slot) const {
    const int64_t version = versions_[slot];
    Require(std::ranges::min(ReadWords(file, slot * kSlotBytes, kSlotWords)) >=
                version,
            "stale slot");
  }

  void WriteSlot(const File& file, int64_t slot) {
    const std::vector<int64_t> words(kSlotWords, versions_[slot] + 1);
    file.WriteAt(slot * kSlotBytes,
                 {reinterpret_cast<const char*>(words.data()), kSlotBytes});
    ++versions_[slot];
  }

  void Increment(const File& file) {
    const Mapping mapping(file, kRecordsAt, PROT_READ | PROT_WRITE);
    const std::atomic_ref counter(
        const_cast<int64_t&>(mapping.word(kCounterAt)));
    for (int i = 0; i < 10; ++i) {
      const int64_t at_least = increments_;
      Require(counter++ >= at_least, "stale or lost mapped store");
      ++increments_;
      PauseUpTo(200us);
    }
  }

  void Append(const File& file) {
    ++appends_begun_;
    file.Write(std::string(kRecordBytes, 'r'));
    ++appends_done_;
  }

  void Truncate() {
    ++truncations_;
    done_before_truncation_ = appends_done_.load();
    resize_file(mounts_[RandomBelow(std::ssize(mounts_))] / name_, kRecordsAt);
    begun_after_truncation_ = appends_begun_.load();
    ++truncations_;
  }

  // The file has from `least` to `most` records, unless it is being truncated.
  void CheckRecords(const File& file) const {
    const int64_t truncations = truncations_;
    const int64_t least = appends_done_ - begun_after_truncation_;
    const int64_t index =
        RandomBelow(2) == 0 ? least - 1 : least + RandomBelow(20);
    const std::string record =
        file.ReadAt(kRecordsAt + (std::max<int64_t>(index, 0) * kRecordBytes),
                    kRecordBytes);
    const int64_t most = appends_begun_ - done_before_truncation_;
    if (index < 0 || truncations % 2 == 1 || truncations != truncations_)
      return;
    Require(index >= least || record.size() == kRecordBytes,
            "false end of file");
    Require(index < most || record.empty(), "data past the end of the file");
    Require(record.find('\0') == std::string::npos, "zeroed record");
  }

  const Mounts& mounts_;
  const std::string name_;
  std::array<Count, kSlots> versions_;
  Count increments_;
  Count appends_begun_;
  Count appends_done_;
  Count truncations_;  // Odd while one is under way.
  Count done_before_truncation_;
  Count begun_after_truncation_;
};

// The directory is left alone half of the time, so that names are leased again.
void AwaitBusySpell() {
  while (time(nullptr) % 6 < 3) std::this_thread::sleep_for(10ms);
}

// One node creates, renames and removes a name, and all look. `step` is odd
// during a change, and otherwise says which of the two names exists.
void FightOverOwnNames(Workers& workers, const Mounts& mounts, size_t owner,
                       Count& step) {
  const Path first = "folder/first" + std::to_string(owner);
  const Path second = "folder/second" + std::to_string(owner);
  const Path& home = mounts[owner];
  workers.Start("name change", home, O_PATH, 4ms, [=, &step](const File&) {
    AwaitBusySpell();
    const int64_t phase = step++ % 6;
    if (phase == 0) WriteFile(home / first, "");
    if (phase == 2) rename(home / first, home / second);
    if (phase == 4) Require(remove(home / second), "a name was lost");
    ++step;
  });
  workers.Start("name check", home, O_PATH, 500us, [=, &step](const File&) {
    const Path& mount = mounts[RandomBelow(std::ssize(mounts))];
    const int64_t before = step;
    const std::pair seen(exists(mount / first), exists(mount / second));
    if (before % 2 == 1 || before != step) return;
    Require(seen == std::pair(before % 6 == 2, before % 6 == 4), "stale name");
  });
}

// Every node changes the same few names, so a name may be gone at any moment.
void FightOverCommonNames(Workers& workers, const Path& mount) {
  const Path folder = mount / "folder";
  workers.Start("common names", folder, O_PATH, 4ms, [=](const File&) {
    AwaitBusySpell();
    const auto any = [&] { return folder / std::to_string(RandomBelow(4)); };
    WriteFile(any(), "contents");
    if (::rename(any().c_str(), any().c_str()) != 0 && errno != ENOENT) {
      ThrowIfNegative(-1, "rename in", folder);
    }
    remove(any());
    List(folder);
  });
}

using ContentionTest = ThreeNodeTest;

TEST_F(ContentionTest, EveryWorkerMakesProgressAndNoneSeesThePast) {
  const Duration time = IsLongRun() ? 10min : 1min;
  LimitTime(time + 2min);
  const Mounts mounts = {b_, c_, a_};
  create_directory(a_ / "folder");
  FileFight unmapped(mounts, "unmapped");
  FileFight mapped_by_one(mounts, "mapped_by_one");
  FileFight mapped_by_all(mounts, "mapped_by_all");
  std::array<Count, 3> steps;

  Workers workers;
  unmapped.Start(workers, 0);
  mapped_by_one.Start(workers, 1);
  mapped_by_all.Start(workers, 3);
  for (size_t node = 0; node < mounts.size(); ++node) {
    FightOverOwnNames(workers, mounts, node, steps[node]);
    FightOverCommonNames(workers, mounts[node]);
  }
  workers.RunFor(time);
  for (const Path& mount : mounts) {
    if (HasFailure()) return;
    std::cout << CounterAt(mount, "kernel_timeouts")
              << " waits for the kernel timed out on " << mount << "\n";
  }
  if (HasFailure()) return;

  for (const Path& mount : mounts) {
    for (const FileFight* file : {&unmapped, &mapped_by_one, &mapped_by_all}) {
      file->CheckAtRest(mount);
    }
    EXPECT_EQ(List(mount / "folder"), List(a_ / "folder"));
  }
  EXPECT_TRUE(UnmountsClean());
}

}  // namespace
}  // namespace covey::testing
