// What happens when nodes die, and when Covey cannot tell whether they have.

#include <sys/file.h>

#include <csignal>
#include <future>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

using ::testing::ContainsRegex;
using ::testing::ElementsAre;

// A mount that cannot join waits for several heartbeat time-outs.
void ShortenTimeout(const Path& target) {
  MustExecute({"covey", "config", "set", target, "heartbeat_timeout", "1s"});
}

using FailureTest = ThreeNodeTest;

TEST_F(FailureTest, AKilledClientLeavesNoTokenLockOrSpaceBehind) {
  WritePattern(b_ / "kept", 1, kMiB).Sync();
  const uint64_t free_bytes = FreeBytes(a_);
  {
    const File locked(b_ / "kept", O_RDWR);
    MUST(flock(locked.fd(), LOCK_EX));
    const File unlinked = WritePattern(b_ / "unlinked", 2, 64 * kMiB);
    unlinked.Sync();
    remove(b_ / "unlinked");
    SyncFilesystem(b_);
    Daemon("b").KillAndWait();
  }
  EXPECT_TRUE(HasPattern(c_ / "kept", 1, kMiB));
  MUST(flock(File(c_ / "kept", O_RDONLY).fd(), LOCK_EX));
  EXPECT_TRUE(
      Eventually([&] { return FreeBytes(a_) + (8 * kMiB) > free_bytes; }));
  EXPECT_TRUE(Eventually(
      [&] { return StableNodesAt(a_) == std::set<std::string>{"a", "c"}; }));

  Unmount(b_);
  EXPECT_TRUE(HasPattern(Mount("b") / "kept", 1, kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(FailureTest, WhenTheServerDiesOpenFilesAndUnsyncedChangesGoOn) {
  {
    const File file(b_ / "file", O_RDWR | O_CREAT);
    file.WriteAt(0, "unsynced");
    Daemon("a").KillAndWait();
    EXPECT_EQ(ReadFile(c_ / "file"), "unsynced");
    EXPECT_EQ(ServerAt(c_), "b");
    WriteFile(c_ / "file", "newer");
    EXPECT_EQ(file.ReadAt(0, 9), "newer");
    file.Sync();
  }
  Unmount(a_);
  EXPECT_EQ(ReadFile(Mount("a") / "file"), "newer");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(FailureTest, AStoppedServerOnALocalDiskIsKilledBeforeItIsReplaced) {
  WriteFile(b_ / "file", "contents");
  Daemon("a").Signal(SIGSTOP);
  EXPECT_EQ(ReadFile(c_ / "file"), "contents");
  EXPECT_TRUE(Daemon("a").EndsWithin(0s));
  EXPECT_EQ(ServerAt(b_), "b");
  Unmount(a_);
  EXPECT_TRUE(UnmountsClean());
}

using LoneServerTest = ClusterTest;

TEST_F(LoneServerTest, ToldToStopItServesUntilItsClientsHaveLeft) {
  Format();
  const Path a = Mount("a");
  const Path b = Mount("b", "client_only");
  WriteFile(a / "from a", "unsynced");
  Daemon("a").Signal(SIGTERM);
  ASSERT_TRUE(Eventually([&] { return !IsMounted(a); }));
  WriteFile(b / "from b", "later");
  SyncFilesystem(b);
  EXPECT_THAT(List(b), ElementsAre("from a", "from b"));

  Unmount(b);
  EXPECT_TRUE(Daemon("a").EndsWithin(30s));
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_})));
}

TEST_F(LoneServerTest, ItsClientsLoseNothingWhileItIsRestarted) {
  Format();
  const Path a = Mount("a");
  const Path b = Mount("b", "client_only");
  {
    const File file(b / "file", O_RDWR | O_CREAT);
    MUST(flock(file.fd(), LOCK_EX));
    file.WriteAt(0, "unsynced");
    Daemon("a").KillAndWait();
    Unmount(a);
    Mount("a");
    EXPECT_EQ(ReadFile(a / "file"), "unsynced");
    EXPECT_EQ(
        ErrnoAfter(flock(File(a / "file", O_RDONLY).fd(), LOCK_EX | LOCK_NB)),
        EWOULDBLOCK);
    file.Sync();
  }
  Unmount(b);
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(FailureTest, MountNamesTheAddressOfALiveServerThatItCannotReach) {
  ShortenTimeout(a_);
  Argv command = MountCommand("cut-off");
  command.insert(command.begin(), {"unshare", "--net", "sh", "-c",
                                   "ip link set lo up && exec \"$@\"", "sh"});
  const Outcome outcome = Execute(command);
  EXPECT_TRUE(Exits(1, outcome));
  EXPECT_THAT(outcome.err, ContainsRegex("'a' at 127.0.0.1:[0-9]+"));
  EXPECT_EQ(ServerAt(b_), "a");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(FailureTest, ADaemonThatMayNotProbeTheKernelCachesLessAndIsCoherent) {
  Argv command = MountCommand("weak");
  command.insert(command.begin(),
                 {"setpriv", "--bounding-set=-dac_read_search"});
  MustExecute(command);
  Adopt("weak", Scratch("weak"));
  {
    const File writer(b_ / "file", O_RDWR | O_CREAT);
    const File reader(Scratch("weak") / "file", O_RDONLY);
    for (uint64_t round = 1; round <= 100; ++round) {
      const uint64_t size = (round * 808) % 20'000;
      MUST(ftruncate(writer.fd(), 0));
      writer.WriteAt(0, Pattern(round, 0, size).view());
      ASSERT_EQ(reader.ReadAt(0, kMiB), Pattern(round, 0, size).view());
    }
  }
  EXPECT_TRUE(UnmountsClean());
}

// The disk is an image on another Covey filesystem. A node that has another
// host name, and reaches the image by another mount, is as if on another host.
class OtherHostTest : public ClusterTest {
 protected:
  void SetUp() override {
    Format();
    Mount("outer");
    Mount("outer", "", "other path");
    disk_ = MakeImage("outer/inner.img", 256 * kMiB);
    MustExecute({"covey", "mkfs", disk_});
    ShortenTimeout(disk_);
  }

  ProcessHandle MountElsewhere(const std::string& node) {
    Argv command = MountCommand(node);
    std::ranges::replace(command, disk_.string(),
                         Scratch("other path/inner.img").string());
    command.insert(command.begin(),
                   {"unshare", "--uts", "sh", "-c",
                    "hostname elsewhere && exec \"$@\"", "sh"});
    MustExecute(command);
    return ProcessHandle(PidIn(StatusAt(disk_), node));
  }

  Outcome ConfirmDown(const std::string& node) const {
    return Execute({"covey", "fence", "confirm-down", disk_, node});
  }
};

TEST_F(OtherHostTest, ASilentClientKeepsItsFilesUntilItIsConfirmedDown) {
  const Path a = Mount("a");
  create_directory(a / "theirs");
  const ProcessHandle far = MountElsewhere("far");
  WritePattern(Scratch("far") / "theirs/file", 1, 80).Sync();
  EXPECT_TRUE(Exits(1, ConfirmDown("far")));
  far.KillAndWait();

  auto read = std::async(std::launch::async, [&] {
    return static_cast<bool>(HasPattern(a / "theirs/file", 1, 80));
  });
  EXPECT_TRUE(Eventually([&] {
    return StatusAt(a).at("warnings").dump().find("confirm-down") !=
           std::string::npos;
  }));
  EXPECT_EQ(read.wait_for(0s), std::future_status::timeout);
  EXPECT_TRUE(Exits(0, ConfirmDown("far")));
  EXPECT_TRUE(read.get());
}

TEST_F(OtherHostTest, ASilentServerIsNotReplacedUntilItIsConfirmedDown) {
  const ProcessHandle far = MountElsewhere("far");
  WritePattern(Scratch("far") / "file", 1, 80).Sync();
  far.KillAndWait();

  const Outcome refused = Execute(MountCommand("a"));
  EXPECT_TRUE(Exits(1, refused));
  EXPECT_THAT(refused.err, ContainsRegex("'far'.*'elsewhere'.*confirm-down"));
  EXPECT_TRUE(Exits(0, ConfirmDown("far")));
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 1, 80));
}

}  // namespace
}  // namespace covey::testing
