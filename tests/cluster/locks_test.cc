// File locks across nodes, and getting out of a wait.

#include <sys/file.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/child.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

using ::testing::UnorderedElementsAre;

[[noreturn]] void StayUntilKilled() {
  while (true) pause();
}

class LocksTest : public ThreeNodeTest {
 protected:
  void SetUp() override {
    ThreeNodeTest::SetUp();
    WriteFile(b_ / "file", "");
  }

  static File Open(const Path& mount) { return {mount / "file", O_RDWR}; }

  Json Locks() const {
    return Json::parse(MustExecute({"covey", "tokens", a_ / "file", "--json"}))
        .at("locks");
  }

  // Waits until that many locks are held and waited for.
  bool Reaches(int held, int waiting) const {
    return Eventually([&] {
      std::map<bool, int> counts;
      for (const Json& lock : Locks()) ++counts[lock.at("waiting")];
      return counts[false] == held && counts[true] == waiting;
    });
  }
};

enum class Kind : uint8_t { kProcess, kDescription, kFlock };
constexpr const char* kKindNames[] = {"Fcntl", "Ofd", "Flock"};

// What the three kinds of lock have in common.
class EveryLockTest : public LocksTest,
                      public ::testing::WithParamInterface<Kind> {
 protected:
  static int Try(const File& file, int16_t type) {
    return Lock(file, type, /*wait=*/false);
  }
  static int Await(const File& file, int16_t type) {
    return Lock(file, type, /*wait=*/true);
  }

 private:
  static int Lock(const File& file, int16_t type, bool wait) {
    if (GetParam() == Kind::kProcess) {
      return LockRange(file, wait ? F_SETLKW : F_SETLK, type);
    }
    if (GetParam() == Kind::kDescription) {
      return LockRange(file, wait ? F_OFD_SETLKW : F_OFD_SETLK, type);
    }
    const std::map<int, int> how = {
        {F_RDLCK, LOCK_SH}, {F_WRLCK, LOCK_EX}, {F_UNLCK, LOCK_UN}};
    return ErrnoAfter(flock(file.fd(), how.at(type) | (wait ? 0 : LOCK_NB)));
  }
};

TEST_P(EveryLockTest, ReadersShareAndAWriterExcludesUntilItCloses) {
  File on_b = Open(b_);
  const File on_c = Open(c_);
  EXPECT_EQ(Try(on_b, F_RDLCK), 0);
  EXPECT_EQ(Try(on_c, F_RDLCK), 0);
  EXPECT_EQ(Try(on_c, F_WRLCK), EAGAIN);
  EXPECT_EQ(Try(on_c, F_UNLCK), 0);
  EXPECT_EQ(Try(on_b, F_WRLCK), 0);
  EXPECT_EQ(Try(on_c, F_RDLCK), EAGAIN);
  on_b.Close();
  // The kernel reports the end of a description only after close has returned.
  EXPECT_EQ((GetParam() == Kind::kProcess ? Try : Await)(on_c, F_WRLCK), 0);
}

TEST_P(EveryLockTest, AWaitEndsWithASignalADeathOrTheHoldersExit) {
  const Child holder([&]() -> int {
    const File file = Open(b_);
    Await(file, F_WRLCK);
    StayUntilKilled();
  });
  ASSERT_TRUE(Reaches(1, 0));
  const auto wait = [&] {
    struct sigaction without_restart = {};
    without_restart.sa_handler = [](int) {};
    MUST(sigaction(SIGUSR1, &without_restart, nullptr));
    return Await(Open(c_), F_WRLCK);
  };
  const Child interrupted(wait);
  const Child killed(wait);
  const Child patient(wait);
  ASSERT_TRUE(Reaches(1, 3));

  interrupted.Signal(SIGUSR1);
  EXPECT_EQ(interrupted.Wait(), EINTR);
  killed.Signal(SIGKILL);
  EXPECT_EQ(killed.Wait(), 128 + SIGKILL);
  ASSERT_TRUE(Reaches(1, 1));
  holder.Signal(SIGKILL);
  EXPECT_EQ(patient.Wait(), 0);
  EXPECT_TRUE(Reaches(0, 0));
}

TEST_P(EveryLockTest, ACounterUnderTheLockLosesNoIncrement) {
  constexpr int kIncrements = 50;
  WriteFile(b_ / "file", "0");
  const std::array mounts = {a_, b_, c_};
  InParallel(3, [&](int node) {
    const File file = Open(mounts[node]);
    for (int i = 0; i < kIncrements; ++i) {
      ASSERT_EQ(Await(file, F_WRLCK), 0);
      file.WriteAt(0, std::to_string(std::stoi(file.ReadAt(0, 16)) + 1));
      ASSERT_EQ(Try(file, F_UNLCK), 0);
    }
  });
  EXPECT_EQ(ReadFile(c_ / "file"), std::to_string(3 * kIncrements));
}

INSTANTIATE_TEST_SUITE_P(, EveryLockTest,
                         ::testing::Values(Kind::kProcess, Kind::kDescription,
                                           Kind::kFlock),
                         [](const auto& test) {
                           return kKindNames[test.index];
                         });

TEST_F(LocksTest, RangesSplitAndGetLockNamesTheOneInTheWay) {
  const File on_b = Open(b_);
  const File on_c = Open(c_);
  ASSERT_EQ(LockRange(on_b, F_SETLK, F_WRLCK, 100, 300), 0);
  ASSERT_EQ(LockRange(on_b, F_SETLK, F_UNLCK, 200, 100), 0);
  EXPECT_EQ(LockRange(on_c, F_SETLK, F_WRLCK, 200, 101), EAGAIN);
  EXPECT_EQ(LockRange(on_c, F_SETLK, F_WRLCK, 200, 100), 0);

  struct flock probe = {.l_type = F_RDLCK, .l_start = 250};
  MUST(fcntl(on_c.fd(), F_GETLK, &probe));
  EXPECT_EQ(probe.l_type, F_WRLCK);
  EXPECT_EQ(probe.l_start, 300);
  EXPECT_EQ(probe.l_len, 100);
  probe = {.l_type = F_WRLCK, .l_start = 400};
  MUST(fcntl(on_c.fd(), F_GETLK, &probe));
  EXPECT_EQ(probe.l_type, F_UNLCK);
}

TEST_F(LocksTest, ClosingAnotherDescriptorDropsOnlyTheLocksOfTheProcess) {
  const File on_b = Open(b_);
  const File on_c = Open(c_);
  ASSERT_EQ(LockRange(on_b, F_SETLK, F_WRLCK, 0, 1), 0);
  ASSERT_EQ(LockRange(on_b, F_OFD_SETLK, F_WRLCK, 1, 1), 0);
  MUST(flock(on_b.fd(), LOCK_EX));
  EXPECT_EQ(LockRange(Open(b_), F_OFD_SETLK, F_WRLCK, 1, 1), EAGAIN);
  EXPECT_EQ(LockRange(on_c, F_SETLK, F_WRLCK, 0, 1), 0);
  EXPECT_EQ(LockRange(on_c, F_SETLK, F_WRLCK, 1, 1), EAGAIN);
  EXPECT_EQ(ErrnoAfter(flock(on_c.fd(), LOCK_SH | LOCK_NB)), EAGAIN);
}

TEST_F(LocksTest, TheWaitThatWouldCloseACircleIsRefused) {
  const File file = Open(b_);
  ASSERT_EQ(LockRange(file, F_SETLK, F_WRLCK, 0, 1), 0);
  const Child other([&] {
    const File on_c = Open(c_);
    LockRange(on_c, F_SETLK, F_WRLCK, 1, 1);
    return LockRange(on_c, F_SETLKW, F_WRLCK, 0, 1);
  });
  ASSERT_TRUE(Reaches(2, 1));
  EXPECT_EQ(LockRange(file, F_SETLKW, F_WRLCK, 1, 1), EDEADLK);
  ASSERT_EQ(LockRange(file, F_SETLK, F_UNLCK), 0);
  EXPECT_EQ(other.Wait(), 0);
}

TEST_F(LocksTest, TokensShowsHoldersAndWaiters) {
  const File file = Open(b_);
  ASSERT_EQ(LockRange(file, F_SETLK, F_WRLCK, 10), 0);
  MUST(flock(file.fd(), LOCK_SH));
  const Child waiter(
      [&] { return LockRange(Open(c_), F_SETLKW, F_RDLCK, 20); });
  ASSERT_TRUE(Reaches(2, 1));
  const auto lock = [](const char* node, const char* kind, const char* type,
                       int start, pid_t pid, bool waiting) {
    return Json{{"node", node},      {"kind", kind},   {"type", type},
                {"start", start},    {"end", nullptr}, {"pid", pid},
                {"waiting", waiting}};
  };
  EXPECT_THAT(
      Locks().get<std::vector<Json>>(),
      UnorderedElementsAre(lock("b", "fcntl", "write", 10, getpid(), false),
                           lock("b", "flock", "read", 0, getpid(), false),
                           lock("c", "fcntl", "read", 20, waiter.pid(), true)));
}

TEST_F(LocksTest, AProgramThatWaitsForAStoppedNodeCanBeKilled) {
  create_directory(b_ / "folder");
  const File cached = Open(c_);
  const File uncached(c_ / "file", O_RDWR | O_APPEND);
  const File folder(c_ / "folder", O_RDONLY);
  const std::map<std::string, std::function<void()>> calls = {
      {"stat", [&] { Stat(c_ / "file"); }},
      {"read", [&] { cached.ReadAt(0, 1); }},
      {"write", [&] { cached.WriteAt(0, "x"); }},
      {"uncached read", [&] { uncached.ReadAt(0, 1); }},
      {"append", [&] { uncached.Write("x"); }},
      {"truncate", [&] { MUST(ftruncate(cached.fd(), 1)); }},
      {"fsync", [&] { cached.Sync(); }},
      {"list", [&] { List(c_ / "folder"); }},
      {"mkdir", [&] { MUST(mkdirat(folder.fd(), "new", 0755)); }}};
  for (const auto& [name, call] : calls) {
    WriteFile(b_ / "file", name);
    WriteFile(b_ / "folder" / name, "");
    Daemon("b").Signal(SIGSTOP);
    const Child child([&] {
      call();
      return 0;
    });
    EXPECT_FALSE(child.EndsWithin(100ms)) << name << " does not wait";
    child.Signal(SIGKILL);
    // Sooner than the cluster would give up on the node.
    EXPECT_TRUE(child.EndsWithin(2s)) << name << " cannot be killed";
    Daemon("b").Signal(SIGCONT);
    child.Wait();
  }
  WriteFile(b_ / "file", "after");
  EXPECT_EQ(cached.ReadAt(0, 9), "after");
}

}  // namespace
}  // namespace covey::testing
