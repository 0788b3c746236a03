#include "tests/cluster/harness/workload.h"

#include <sys/file.h>
#include <sys/mman.h>

#include <cstring>
#include <sstream>

#include "absl/strings/str_cat.h"
#include "tests/cluster/harness/apart.h"
#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

constexpr int kRoundsOfProgress = 5;
constexpr int kRoundsPerSync = 4;
constexpr Duration kRest = 10ms;
constexpr uint64_t kFileBytes = 6000;
constexpr uint64_t kUnlinkedBytes = 64 * kKiB;

std::string NameOf(int program, int64_t round) {
  return absl::StrCat(program, ".", round);
}

uint64_t SeedOf(int program, int64_t round) { return (round * 8) + program; }

void Require(int error, int wanted, const char* what) {
  if (error == wanted) return;
  throw std::runtime_error(
      absl::StrCat(what, " gave errno ", error, " and not ", wanted));
}

// What one program has open.
class Desk {
 public:
  Desk(const Path& folder, int index)
      : folder_(folder),
        index_(index),
        log_(folder / "log", O_WRONLY | O_APPEND),
        by_flock_(folder / "by flock", O_RDWR),
        by_fcntl_(folder / "by fcntl", O_RDWR),
        mapped_(folder / "mapped", O_RDWR),
        mapping_(mapped_, kBlockBytes, PROT_READ | PROT_WRITE),
        ranges_(folder / "ranges", O_RDWR),
        held_(folder / absl::StrCat("held", index), O_RDWR | O_CREAT) {
    create_directory(Own());
    WritePattern(Own() / "unlinked", index, kUnlinkedBytes);
    // Direct, so that every read needs the file's blocks.
    unlinked_.emplace(Own() / "unlinked", O_RDONLY | O_DIRECT);
    remove(Own() / "unlinked");
    Require(LockRange(ranges_, F_SETLK, F_WRLCK, index, 1), 0, "fcntl");
    Require(Flock(held_, LOCK_EX), 0, "flock");
  }

  void DoRound(int64_t round) {
    const bool sync = round % kRoundsPerSync == 0;
    const std::string name = NameOf(index_, round);
    File file(Own() / name, O_WRONLY | O_CREAT | O_EXCL);
    file.Write(Pattern(SeedOf(index_, round), 0, kFileBytes).view());
    if (sync) file.Sync();
    file.Close();
    rename(Own() / name, folder_ / "done" / name);

    log_.Write(absl::StrCat(index_, " ", round, "\n"));
    if (sync) log_.Sync();
    Count();
    volatile int64_t& word = mapping_.word(8 * size_t{1} * index_);
    word = word + 1;
    if (sync) mapped_.Sync();
    ReadUnlinked();
  }

  void TryLocksOf(int other) const {
    Require(LockRange(ranges_, F_SETLK, F_WRLCK, other, 1), EAGAIN,
            "taking another node's range");
    Require(Flock(File(folder_ / absl::StrCat("held", other), O_RDONLY),
                  LOCK_SH | LOCK_NB),
            EWOULDBLOCK, "taking another node's flock");
  }

 private:
  Path Own() const { return folder_ / absl::StrCat("own", index_); }

  void Count() const {
    Require(Flock(by_flock_, LOCK_EX), 0, "flock");
    WriteCounter(by_flock_, ReadCounter(by_flock_) + 1);
    Require(Flock(by_flock_, LOCK_UN), 0, "ending a flock");
    Require(LockRange(by_fcntl_, F_SETLKW, F_WRLCK), 0, "fcntl");
    WriteCounter(by_fcntl_, ReadCounter(by_fcntl_) + 1);
    Require(LockRange(by_fcntl_, F_SETLK, F_UNLCK), 0, "ending a lock");
  }

  void ReadUnlinked() const {
    if (!HasPattern(unlinked_.value(), index_, kUnlinkedBytes)) {
      throw std::runtime_error("an unlinked file has changed");
    }
  }

  const Path folder_;
  const int index_;
  const File log_;
  const File by_flock_;
  const File by_fcntl_;
  const File mapped_;
  const Mapping mapping_;
  const File ranges_;
  const File held_;
  std::optional<File> unlinked_;
};

}  // namespace

Workload::Workload(std::vector<Path> mounts, std::string folder)
    : mounts_(std::move(mounts)),
      folder_(std::move(folder)),
      programs_(mounts_.size()) {
  const Path root = mounts_.front() / folder_;
  create_directories(root / "done");
  for (const char* name : {"log", "by flock", "by fcntl", "ranges"}) {
    WriteFile(root / name, "");
  }
  WriteFile(root / "mapped", std::string(kBlockBytes, '\0'));
  for (int i = 0; Program & program : programs_) {
    program.result = Apart([this, index = i++] { Run(index); });
  }
  AwaitProgress();
}

Workload::~Workload() {
  if (!finishing_.exchange(true)) AbortMountsAndKillChildren();
}

void Workload::AwaitProgress() try {
  std::vector<int64_t> before;
  for (const Program& program : programs_) before.push_back(program.rounds);
  Await("the programs to go on", [&] {
    bool done = true;
    for (size_t i = 0; Program & program : programs_) {
      if (EndsWithin(program.result, 0s)) program.result.get();
      done = program.rounds >= before[i++] + kRoundsOfProgress && done;
    }
    return done;
  });
} catch (...) {
  finishing_ = true;
  AbortMountsAndKillChildren();
  throw;
}

void Workload::Finish() {
  AwaitProgress();
  finishing_ = true;
  for (Program& program : programs_) program.result.get();
}

void Workload::ExpectAllOn(const Path& mount) const {
  SCOPED_TRACE(mount);
  const Path folder = mount / folder_;
  ExpectFiles(folder);
  ExpectLog(folder);
  const File mapped(folder / "mapped", O_RDONLY);
  const Mapping mapping(mapped, kBlockBytes, PROT_READ);
  int64_t total = 0;
  for (size_t i = 0; i < programs_.size(); ++i) {
    EXPECT_EQ(int64_t{mapping.word(8 * i)}, programs_[i].rounds);
    total += programs_[i].rounds;
  }
  EXPECT_EQ(ReadCounter(File(folder / "by flock", O_RDONLY)), total);
  EXPECT_EQ(ReadCounter(File(folder / "by fcntl", O_RDONLY)), total);
}

void Workload::Run(int index) {
  Desk desk(mounts_[index] / folder_, index);
  ready_++;
  while (ready_ < mounts_.size() && !finishing_) {
    std::this_thread::sleep_for(kRest);
  }
  for (auto& rounds = programs_[index].rounds; !finishing_; rounds++) {
    desk.DoRound(rounds);
    try {
      if (mounts_.size() > 1) {
        desk.TryLocksOf((index + 1) % static_cast<int>(mounts_.size()));
      }
    } catch (const std::runtime_error&) {
      if (!finishing_) throw;  // Else the other may have let go.
    }
    std::this_thread::sleep_for(kRest);
  }
}

void Workload::ExpectFiles(const Path& folder) const {
  std::multiset<std::string> names;
  for (int i = 0; const Program& program : programs_) {
    EXPECT_THAT(List(folder / absl::StrCat("own", i)), ::testing::IsEmpty());
    for (int64_t round = 0; round < program.rounds; ++round) {
      names.insert(NameOf(i, round));
      ASSERT_TRUE(HasPattern(folder / "done" / NameOf(i, round),
                             SeedOf(i, round), kFileBytes));
    }
    i++;
  }
  EXPECT_EQ(List(folder / "done"), names);
}

void Workload::ExpectLog(const Path& folder) const {
  std::vector<int64_t> next(programs_.size());
  std::istringstream log(ReadFile(folder / "log"));
  size_t program = 0;
  for (int64_t round = 0; log >> program >> round;) {
    ASSERT_EQ(round, next.at(program)++) << "in the log of program " << program;
  }
  EXPECT_TRUE(log.eof());
  for (size_t i = 0; i < next.size(); ++i) {
    EXPECT_EQ(next[i], programs_[i].rounds);
  }
}

int LockRange(const File& file, int command, int16_t type, off_t start,
              off_t length) {
  const struct flock range = {
      .l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
  return ErrnoAfter(fcntl(file.fd(), command, &range));
}

int Flock(const File& file, int operation) {
  return ErrnoAfter(flock(file.fd(), operation));
}

int64_t ReadCounter(const File& file) {
  int64_t value = 0;
  MUST(pread(file.fd(), &value, sizeof value, 0));
  return value;
}

void WriteCounter(const File& file, int64_t value) {
  MUST(pwrite(file.fd(), &value, sizeof value, 0));
}

}  // namespace covey::testing
