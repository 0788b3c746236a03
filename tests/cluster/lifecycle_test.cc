// How nodes start, stop and come back.

#include <csignal>

#include "tests/cluster/harness/cluster.h"
#include "tests/support/iscsi_target.h"

namespace covey::testing {
namespace {

using ::testing::ElementsAre;

constexpr uint64_t kFileBytes = (3 * kMiB) + 1000;

using LifecycleTest = ClusterTest;

TEST_F(LifecycleTest, EightNodesThatMountANewDiskAtOnceGetOneServer) {
  const std::set<std::string> nodes = {"a", "b", "c", "d", "e", "f", "g", "h"};
  for (int round = 0; round < (IsLongRun() ? 50 : 3); ++round) {
    LimitTime(2min);
    Format();
    std::vector<Process> mounts;
    for (const std::string& node : nodes)
      mounts.emplace_back(MountCommand(node));
    for (Process& mount : mounts) ASSERT_TRUE(Exits(0, mount.Wait()));

    const std::string server = ServerAt(Scratch("a"));
    Adopt(server, Scratch(server));
    create_directory(Scratch(server) / "here");
    for (const std::string& node : nodes) {
      if (node != server) Adopt(node, Scratch(node));
      EXPECT_EQ(ServerAt(Scratch(node)), server);
      WriteFile(Scratch(node) / "here" / node, node);
    }
    for (const std::string& node : nodes) {
      EXPECT_THAT(List(Scratch(node) / "here"),
                  ::testing::ElementsAreArray(nodes));
      EXPECT_EQ(StableNodesAt(Scratch(node)), nodes);
    }
    ASSERT_TRUE(UnmountsClean());
  }
}

TEST_F(LifecycleTest, AfterAllCrashTheNextMountFindsAllThatWasConfirmed) {
  Format();
  const Path a = Mount("a");
  const Path b = Mount("b");
  const Path c = Mount("c");
  const Path d = Mount("d");
  const Path e = Mount("e");
  // Apart, so that no node's work makes another's durable by a recall.
  for (const char* folder : {"a", "b", "c", "d", "e"}) {
    create_directory(a / folder);
  }
  WritePattern(d / "d/unmounted", 4, kFileBytes);
  Unmount(d);
  WritePattern(c / "c/old name", 3, kFileBytes);
  rename(c / "c/old name", c / "c/syncfs");
  SyncFilesystem(c);
  WritePattern(b / "b/fsync", 2, kFileBytes).Sync();
  WritePattern(a / "a/fsync", 1, kFileBytes).Sync();
  WritePattern(e / "e/unconfirmed", 5, kFileBytes);
  CrashAll();

  Mount("c");
  Mount("a");
  EXPECT_EQ(ServerAt(a), "c");
  EXPECT_THAT(StableNodesAt(a), ElementsAre("a", "c"));
  EXPECT_TRUE(HasPattern(a / "a/fsync", 1, kFileBytes));
  EXPECT_TRUE(HasPattern(a / "b/fsync", 2, kFileBytes));
  EXPECT_TRUE(HasPattern(a / "c/syncfs", 3, kFileBytes));
  EXPECT_TRUE(HasPattern(a / "d/unmounted", 4, kFileBytes));
  EXPECT_THAT(List(a / "c"), ElementsAre("syncfs"));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(LifecycleTest, ACrashLeavesNothingToRepairAndTheRunFolderIsNotNeeded) {
  Format();
  Mount("a");
  const Path b = Mount("b");
  WritePattern(b / "kept", 1, kFileBytes).Sync();
  WritePattern(b / "unconfirmed", 2, 20 * kFileBytes);
  CrashAll();
  remove_all(Scratch("run"));

  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_})));
  EXPECT_TRUE(HasPattern(Mount("new") / "kept", 1, kFileBytes));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(LifecycleTest, AClientLeavesAndReturnsWhileTheOthersGoOn) {
  Format();
  const Path a = Mount("a");
  for (int round = 0; round < 3; ++round) {
    const Path b = Mount("b");
    WritePattern(b / "file", round, kFileBytes);
    Unmount(b);
    EXPECT_THAT(StableNodesAt(a), ElementsAre("a"));
    EXPECT_TRUE(HasPattern(a / "file", round, kFileBytes));
  }
  EXPECT_TRUE(UnmountsClean());
}

class SectorSizeTest : public ClusterTest,
                       public ::testing::WithParamInterface<uint32_t> {};

TEST_P(SectorSizeTest, NodesShareABlockDevice) {
  const LoopDevice device(MakeImage("disk.img", 256 * kMiB), GetParam());
  disk_ = device.path();
  MustExecute({"covey", "mkfs", disk_});
  const Path a = Mount("a");
  const Path b = Mount("b");
  WritePattern(b / "file", 1, kFileBytes);
  File(a / "file", O_WRONLY).WriteAt(520, Pattern(1, 520, 8).view());
  EXPECT_TRUE(HasPattern(a / "file", 1, kFileBytes));
  ASSERT_TRUE(UnmountsClean());

  EXPECT_TRUE(HasPattern(Mount("b") / "file", 1, kFileBytes));
  EXPECT_TRUE(UnmountsClean());
}

INSTANTIATE_TEST_SUITE_P(, SectorSizeTest, ::testing::Values(512, 4096),
                         ::testing::PrintToStringParamName());

TEST_F(LifecycleTest, ANodeServesInTheForegroundWithNoMount) {
  Format();
  for (Argv command : {Argv{"covey", "serve"}, Argv{"coveyd"}}) {
    command.insert(command.end(), {disk_, "-o", "node=server"});
    Process server(command);
    ASSERT_TRUE(Eventually([&] {
      return Execute({"covey", "status", disk_}).exit_code == 0 &&
             StableNodesAt(disk_).contains("server");
    }));
    const Path b = Mount("b");
    EXPECT_EQ(ServerAt(b), "server");
    WritePattern(b / command[0], 1, kFileBytes);
    Unmount(b);
    EXPECT_THAT(StableNodesAt(disk_), ElementsAre("server"));

    MUST(kill(server.pid(), SIGTERM));
    EXPECT_TRUE(Exits(0, server.Wait()));
    EXPECT_TRUE(HasPattern(Mount("c") / command[0], 1, kFileBytes));
    EXPECT_TRUE(UnmountsClean());
  }
}

TEST_F(LifecycleTest, TwoMountsOfOneNodeAreCoherentAndItLeavesAfterTheLast) {
  Format();
  const Path a = Mount("a");
  const Path first = Mount("b", "", "first");
  const Path second = Mount("b", "", "second");
  EXPECT_THAT(StableNodesAt(second), ElementsAre("a", "b"));
  {
    const File writer(first / "file", O_RDWR | O_CREAT);
    const File reader(second / "file", O_RDONLY);
    for (uint64_t round = 1; round <= 100; ++round) {
      writer.WriteAt(0, Pattern(round, 0, round * 80).view());
      ASSERT_TRUE(HasPattern(reader, round, round * 80));
    }
  }
  Unmount(first);
  WriteFile(second / "file", "still mounted");
  Unmount(second);
  EXPECT_THAT(StableNodesAt(a), ElementsAre("a"));
  EXPECT_EQ(ReadFile(a / "file"), "still mounted");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(LifecycleTest, StopReturnsOnceEveryNodeHasLeftInOrder) {
  Format();
  MustExecute(MountCommand("a"));
  MustExecute(MountCommand("b", "client_only"));
  const Path a = Scratch("a");
  const Path b = Scratch("b");
  WriteFile(b / "file", "not synced");
  const File busy(a / "file", O_RDONLY);
  MustExecute({"covey", "stop"});
  for (const Path& mount : {a, b}) EXPECT_FALSE(IsMounted(mount));
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_})));
  EXPECT_THAT(MustExecute({"covey", "status", disk_}),
              ::testing::Not(::testing::HasSubstr("dead")));
  MustExecute({"covey", "stop"});
  EXPECT_EQ(ReadFile(Mount("c") / "file"), "not synced");
}

TEST_F(LifecycleTest, StopForcesANodeOnlyAfterItsPatienceAndSaysSo) {
  Format();
  MustExecute(MountCommand("a"));
  Argv elsewhere = MountCommand("b", "client_only");
  const std::string other_folder = "COVEY_RUN_DIR=" + Scratch("other").string();
  elsewhere.insert(elsewhere.begin(), {"env", other_folder});
  MustExecute(elsewhere);
  for (int round = 0; round < 2; round++)  // Node b needs its server.
    EXPECT_TRUE(Exits(124, Execute({"timeout", "1s", "covey", "stop"})));
  WriteFile(Scratch("b") / "file", "still served");
  File(Scratch("b") / "file", O_RDONLY).Sync();
  const Outcome forced = Execute({"covey", "stop", "--patience", "100ms"});
  EXPECT_TRUE(Exits(1, forced));
  EXPECT_THAT(forced.err, ::testing::HasSubstr("node 'a' was made to leave"));
  MustExecute(MountCommand("a"));
  MustExecute({"env", other_folder, "covey", "stop"});
  MustExecute({"covey", "stop"});
}

TEST_F(LifecycleTest, ARelativeRunFolderStaysWhereTheCommandWasGiven) {
  Format(256 * kMiB);
  const IscsiTarget target({.images = {disk_}});  // Its locks are files there.
  disk_ = target.url();
  // From the root, where a daemon works, this leads to Scratch("stray").
  const Path relative = Scratch("stray").relative_path();
  const std::string setting = "COVEY_RUN_DIR=" + relative.string();
  Argv mount = MountCommand("a");
  mount.insert(mount.begin(), {"env", setting});
  MustExecute(mount);
  MustExecute({"env", setting, "covey", "stop"});
  EXPECT_TRUE(exists(Scratch("") / relative / "disks"));
  EXPECT_FALSE(exists(Scratch("stray")));
}

TEST_F(LifecycleTest, TheHelpersOfMkfsMountAndFsckWork) {
  disk_ = MakeImage("a disk, $(with) odd; name", 256 * kMiB);
  const Path mount = Scratch("a mount point");
  create_directory(mount);
  MustExecute({"mkfs.covey", disk_, "--name", "media"});
  MustExecute({"mount.covey", disk_, mount, "-o", "rw,noatime,_netdev,node=a"});
  Adopt("a", mount);
  WriteFile(mount / "file", "contents");
  Unmount(mount);
  EXPECT_TRUE(Exits(0, Execute({"fsck.covey", disk_})));
  EXPECT_EQ(ReadFile(Mount("b") / "file"), "contents");
}

}  // namespace
}  // namespace covey::testing
