// What programs see when the metadata server is lost or moved: only a pause.

#include <sys/file.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/san_cluster.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

using ::testing::AnyOf;
using ::testing::ElementsAre;

// Node a is the server.
class FailoverTest : public SanClusterTest {
 protected:
  void SetUp() override {
    FormatSan({.short_timeout = false});
    BootInTurn({"a", "b", "c"});
    ASSERT_EQ(ServerOn("c"), "a");
  }

  void Relocate(const std::string& node) {
    ASSERT_TRUE(Exits(0, Covey("c", {"relocate", c_, node})));
    ASSERT_EQ(ServerOn("c"), node);
  }

  // A node that has failed keeps its vote, and one that has withdrawn does not.
  void ExpectItToHandOver(const std::function<void()>& make_it_leave) {
    Workload work({b_, c_});
    WritePattern(a_ / "unsynced", 1, kMiB);
    make_it_leave();
    AwaitMembers({"b", "c"});
    EXPECT_THAT(ServerOn("c"), AnyOf("b", "c"));
    EXPECT_EQ(StatusOn("c").at("quorum").at("total"), 3);
    EXPECT_FALSE(IsMounted(a_));
    EXPECT_TRUE(HasPattern(c_ / "unsynced", 1, kMiB));
    work.Finish();
    work.ExpectAllOn(b_);
    EXPECT_TRUE(ShutsDownClean());
  }

  size_t LocksOn(const Path& file) const {
    return Json::parse(MustExecuteApart({"covey", "tokens", file, "--json"}))
        .at("locks")
        .size();
  }

  void KillWhileItHoldsAndWaitsForLocks(const std::string& victim) {
    for (const char* name : {"held", "wanted"}) {
      WritePattern(c_ / name, 1, 8).Sync();
    }
    const auto lock = [](const Path& path, bool whole) {
      return Apart([=] {
        const File file(path, O_RDWR);
        return whole ? Flock(file, LOCK_EX)
                     : LockRange(file, F_SETLKW, F_WRLCK);
      });
    };
    const Path its = Scratch(victim);
    {
      const File held(its / "held", O_RDWR);
      const File wanted(c_ / "wanted", O_RDWR);
      for (const File* file : {&held, &wanted}) {
        ASSERT_EQ(Flock(*file, LOCK_EX), 0);
        ASSERT_EQ(LockRange(*file, F_SETLK, F_WRLCK), 0);
      }
      std::array doomed = {lock(its / "wanted", true),
                           lock(its / "wanted", false)};
      std::array heirs = {lock(c_ / "held", true), lock(c_ / "held", false)};
      Await("all to wait", [&] {
        return LocksOn(c_ / "held") == 4 && LocksOn(c_ / "wanted") == 4;
      });
      Crash({victim});
      for (std::future<int>& waiter : doomed) EXPECT_NE(waiter.get(), 0);
      for (std::future<int>& waiter : heirs) EXPECT_EQ(waiter.get(), 0);
      AwaitMembers(running());
      EXPECT_EQ(LocksOn(c_ / "wanted"), 2);
    }
    Await("the locks to go",
          [&] { return LocksOn(c_ / "held") + LocksOn(c_ / "wanted") == 0; });
    Boot(victim);
    EXPECT_EQ(lock(its / "wanted", true).get(), 0);
    EXPECT_EQ(lock(its / "held", false).get(), 0);
    EXPECT_TRUE(ShutsDownClean());
  }

  const Path a_ = Scratch("a");
  const Path b_ = Scratch("b");
  const Path c_ = Scratch("c");
};

TEST_F(FailoverTest, ProgramsSeeNoErrorWhenTheServerIsKilledTimeAndAgain) {
  Workload work({b_, c_});
  for (int i = 0; i < (IsLongRun() ? 50 : 4); ++i) {
    Relocate("a");
    work.AwaitProgress();
    Crash({"a"});
    work.AwaitProgress();
    EXPECT_THAT(ServerOn("c"), AnyOf("b", "c"));
    Boot("a");
  }
  work.Finish();
  for (const Path& mount : {a_, b_, c_}) work.ExpectAllOn(mount);
  EXPECT_TRUE(ShutsDownClean());
  work.ExpectAllOn(Boot("a"));
}

TEST_F(FailoverTest, ProgramsSeeNoErrorWhileTheServerMovesAround) {
  Workload work({b_, c_});
  const uint64_t generation = GenerationOn("a");
  for (const char* node : {"b", "c", "a", "c", "b", "a"}) {
    Relocate(node);
    work.AwaitProgress();
  }
  work.Finish();
  EXPECT_EQ(GenerationOn("a"), generation);
  for (const Path& mount : {a_, b_, c_}) work.ExpectAllOn(mount);
  EXPECT_TRUE(ShutsDownClean());
}

TEST_F(FailoverTest, TheLastNodeStandingCarriesOn) {
  Workload work({c_});
  Crash({"a", "b"});
  work.Finish();
  EXPECT_EQ(ServerOn("c"), "c");
  work.ExpectAllOn(Boot("a"));
  EXPECT_TRUE(ShutsDownClean());
}

TEST_F(FailoverTest, AClientOnlyNodeOutlivesEveryServer) {
  Workload work({Boot("d", "client_only")});
  Crash({"a"});
  work.AwaitProgress();
  Crash({"b", "c"});
  Boot("b");
  work.Finish();
  work.ExpectAllOn(b_);
  Shutdown("d");
  EXPECT_TRUE(ShutsDownClean());
}

TEST_F(FailoverTest, AKilledClientLeavesNoLockOrWaiterBehind) {
  KillWhileItHoldsAndWaitsForLocks("b");
}

TEST_F(FailoverTest, AKilledServerLeavesNoLockOrWaiterBehind) {
  KillWhileItHoldsAndWaitsForLocks("a");
}

TEST_F(FailoverTest, AServerThatIsUnmountedHandsOverFirst) {
  ExpectItToHandOver([&] { Shutdown("a"); });
}

TEST_F(FailoverTest, AServerThatGetsSigtermHandsOverFirst) {
  ExpectItToHandOver([&] {
    Signal("a", SIGTERM);
    AwaitExit("a");
  });
}

using UpgradeTest = SanClusterTest;

TEST_F(UpgradeTest, AHigherLevelComesIntoUseOnlyWhenAllHaveIt) {
  FormatSan({.short_timeout = false});
  const Names nodes = {"a", "b", "c"};
  for (const std::string& node : nodes) Boot(node, "version=rehearsal:1:1");
  const auto level_on = [&](const std::string& node) {
    return StatusOn(node).at("levels").at("rehearsal").get<int>();
  };
  std::vector<int> levels;
  for (const std::string& node : nodes) {
    const Names others = Without(nodes, {node});
    const std::string& other = *others.begin();
    Workload work({Scratch(other), Scratch(*others.rbegin())}, node);
    EXPECT_EQ(level_on(other), 1);
    ASSERT_TRUE(
        Exits(0, Covey(other, {"node", "withdraw", Scratch(other), node})));
    AwaitExit(node);
    work.AwaitProgress();
    Boot(node, "version=rehearsal:1:2");
    AwaitMembers(nodes);
    levels.push_back(level_on(node));
    EXPECT_EQ(level_on(other), levels.back());
    work.Finish();
    work.ExpectAllOn(Scratch(node));
  }
  EXPECT_THAT(levels, ElementsAre(1, 1, 2));
  EXPECT_TRUE(ShutsDownClean());
}

using TwoFilesystemsTest = SanClusterTest;

TEST_F(TwoFilesystemsTest, EachHasItsOwnServerAndRecoversByItself) {
  FormatSan({.luns = 2, .short_timeout = false});
  MustExecute({"covey", "mkfs", target_.value().url(2), "--name", "second",
               "--cluster", disk_});
  BootInTurn({"a", "b", "c", "d"});
  for (const std::string node : {"c", "d"}) {
    ASSERT_TRUE(Exits(0, TryToMount(node, "fs=second", node + "2")));
  }
  ASSERT_TRUE(Exits(0, Covey("c", {"relocate", Scratch("c2"), "b"})));
  const auto servers = [&] {
    return std::vector{ServerOn("c", 0), ServerOn("c", 1)};
  };
  ASSERT_THAT(servers(), ElementsAre("a", "b"));

  Workload first({Scratch("c"), Scratch("d")}, "first");
  Workload second({Scratch("c2"), Scratch("d2")}, "second");
  Crash({"b"});
  AwaitMembers(running());
  EXPECT_THAT(servers(), ElementsAre("a", AnyOf("a", "c", "d")));
  second.AwaitProgress();
  Crash({"a"});
  first.Finish();
  second.Finish();
  EXPECT_THAT(List(Scratch("c")), ElementsAre("first"));
  EXPECT_THAT(List(Scratch("c2")), ElementsAre("second"));
  first.ExpectAllOn(Scratch("d"));
  second.ExpectAllOn(Scratch("d2"));
  MustExecute({"umount", Scratch("c2"), Scratch("d2")});
  EXPECT_TRUE(ShutsDownClean());
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", target_.value().url(2)})));
}

}  // namespace
}  // namespace covey::testing
