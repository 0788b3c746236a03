// Snapshots, as an administrator uses them.
#include <fcntl.h>
#include <sys/mman.h>

#include <atomic>
#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "tests/cluster/harness/apart.h"
#include "tests/cluster/harness/inspect.h"
#include "tests/cluster/harness/san_cluster.h"
#include "tests/cluster/harness/volumes.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;

constexpr uint64_t kDiskBytes = 256 * kMiB;

class SnapshotTest : public ClusterTest {
 protected:
  void Format(const std::string& reserve, const std::string& layout = "1",
              int disks = 1) {
    Argv mkfs = {"covey",     "mkfs",  "--name",   "test",
                 "--reserve", reserve, "--layout", layout};
    for (int number = disks; number > 0; number--) {
      mkfs.push_back(disk_ =
                         MakeImage(absl::StrCat(number, ".img"), kDiskBytes));
    }
    MustExecute(mkfs);
    MustExecute({"covey", "config", "set", disk_, "heartbeat_timeout", "1s"});
  }

  Outcome Snapshot(const std::string& verb, Argv rest = {}) {
    rest.insert(rest.begin(), {"covey", "snapshot", verb, disk_});
    return ExecuteApart(rest);
  }
  void Must(const std::string& verb, const Argv& rest) {
    const Outcome outcome = Snapshot(verb, rest);
    if (outcome.exit_code != 0)
      throw std::runtime_error(::testing::PrintToString(outcome));
  }
  std::string Refusal(const std::string& verb, const Argv& rest,
                      int exit_code = 1) {
    const Outcome outcome = Snapshot(verb, rest);
    EXPECT_TRUE(Exits(exit_code, outcome));
    return outcome.err;
  }
  Json Listing() { return Json::parse(Snapshot("list", {"--json"}).out); }
  Json Row(const std::string& name) {
    const Json listing = Listing();
    for (const Json& row : listing.at("snapshots")) {
      if (row.at("name") == name) return row;
    }
    throw std::runtime_error("no snapshot " + name + " in " + listing.dump());
  }
  uint64_t Used(const std::string& name) { return Row(name).at("used_bytes"); }
  std::string Warnings() { return StatusAt(disk_).at("warnings").dump(); }

  Path MountSnapshot(const std::string& node, const std::string& name) {
    return Mount(node, "snapshot=" + name, name + " on " + node);
  }
  ::testing::AssertionResult PassesFsck(const std::string& name) {
    return Exits(0, Execute({"covey", "fsck", disk_, "--snapshot", name}));
  }
  // Kills a restore as it connects to the mount's node for the first time, then
  // for the second, and so on, until it has copied some and not all.
  bool InterruptRestore(const Path& mount, const std::string& name) {
    const uint64_t before = Listing().at("repository").at("used_bytes");
    for (int call = 1; call < 30; call++) {
      Execute({"strace", "-o", "/dev/null", "-e", "trace=connect", "-e",
               absl::StrCat("inject=connect:signal=KILL:when=", call), "covey",
               "snapshot", "restore", mount, name, "--force"});
      if (Listing().at("repository").at("used_bytes") > before + (8 * kMiB))
        return Row(name).at("state") == "restoring";
    }
    return false;
  }
  // In place, so that its blocks have to be copied.
  static void Overwrite(const Path& path, uint64_t seed, uint64_t size) {
    const File file(path, O_WRONLY);
    for (uint64_t at = 0; at < size; at += kMiB)
      file.WriteAt(at, Pattern(seed, at, kMiB).view());
    file.Sync();
  }
};

// One program counts, on each mount in turn and with no sync. So at any instant
// the three files have three consecutive numbers.
class Relay {
 public:
  explicit Relay(std::vector<Path> mounts) : mounts_(std::move(mounts)) {
    for (size_t i = 0; i < mounts_.size(); i++) Step();
    program_ = Apart([this] {
      while (!stopping_) {
        Step();
        std::this_thread::sleep_for(500us);
      }
    });
  }
  ~Relay() { stopping_ = true; }

  int64_t returned() const { return returned_; }

  // The highest, which must be one of such a run.
  int64_t CountIn(const Path& mount) const {
    std::set<int64_t> counts;
    for (size_t i = 0; i < mounts_.size(); i++)
      counts.insert(
          ReadCounter(File(mount / absl::StrCat("relay", i), O_RDONLY)));
    EXPECT_EQ(*counts.rbegin() - *counts.begin() + 1, std::ssize(mounts_))
        << "that is no one instant";
    return *counts.rbegin();
  }

 private:
  void Step() {
    const int64_t count = returned_ + 1;
    const size_t turn = count % mounts_.size();
    WriteCounter(
        File(mounts_[turn] / absl::StrCat("relay", turn), O_WRONLY | O_CREAT),
        count);
    returned_ = count;
  }

  const std::vector<Path> mounts_;
  std::atomic<int64_t> returned_ = 0;
  std::atomic<bool> stopping_ = false;
  std::future<void> program_;
};

TEST_F(SnapshotTest, EachIsOneInstantOfThreeBusyNodesAndNeverChanges) {
  Format("30%", "mirror(stripe(1,2),stripe(3,4))", 4);
  const std::vector<Path> mounts = {Mount("a"), Mount("b"),
                                    Mount("c", "client_only")};
  std::map<std::string, std::map<std::string, std::string>> trees;
  {
    Workload work(mounts);
    const Relay relay(mounts);
    for (const std::string node : {"a", "b", "c"}) {
      const std::string name = "for-" + node;
      const int64_t before = relay.returned();
      Must("create", {name, "--region", node == "b" ? "4k" : "256k"});
      const int64_t begun = relay.returned() + 1;
      work.AwaitProgress();
      const Path mount = MountSnapshot(node, name);
      EXPECT_THAT(relay.CountIn(mount), ::testing::AllOf(::testing::Ge(before),
                                                         ::testing::Le(begun)));
      trees[name] = DescribeTree(mount, Times::kIncluded);
    }
    EXPECT_EQ(Row("for-b").at("mounted_on"), Json({"b"}));
    EXPECT_THAT(Refusal("delete", {"for-b"}), HasSubstr("mounted on b"));
    Unmount(Scratch("for-b on b"));
    Must("delete", {"for-b"});
    trees.erase("for-b");
    work.Finish();
    work.ExpectAllOn(mounts[2]);
  }
  EXPECT_TRUE(LegsAreEqual(mounts[0]));
  CrashAll();
  for (const std::string node : {"a", "b", "c"}) Mount(node);
  for (const auto& [name, tree] : trees) {
    EXPECT_EQ(DescribeTree(MountSnapshot("d", name), Times::kIncluded), tree);
  }
  EXPECT_TRUE(UnmountsClean());
  for (const auto& [name, tree] : trees) EXPECT_TRUE(PassesFsck(name));
}

TEST_F(SnapshotTest,
       AFileThatIsDeletedAndOverwrittenIsReadBackAndOnlyThatIsCopied) {
  Format("25%");
  const Path a = Mount("a");
  const Path b = Mount("b");
  const uint64_t unassigned = Listing().at("repository").at("room_bytes");
  WritePattern(b / "old", 1, 56 * kMiB);
  WritePattern(b / "mapped", 2, kBlockBytes);
  {
    const File file(b / "mapped", O_RDWR);
    const Mapping mapping(file, kBlockBytes, PROT_READ | PROT_WRITE);
    mapping.word(0) = 7;
    Must("create", {"monday"});
    mapping.word(0) = 8;
  }
  WritePattern(a / "new", 3, 32 * kMiB).Sync();
  EXPECT_LT(Used("monday"), 2 * kMiB);
  remove(a / "old");
  EXPECT_THROW(WritePattern(a / "all the rest", 4, kDiskBytes).Sync(),
               std::exception);
  SyncFilesystem(a);
  EXPECT_GT(Used("monday"), kMiB * 4);
  remove(a / "all the rest");

  const Path monday = MountSnapshot("a", "monday");
  EXPECT_TRUE(HasPattern(monday / "old", 1, 56 * kMiB));
  EXPECT_EQ(ReadCounter(File(monday / "mapped", O_RDONLY)), 7);
  EXPECT_FALSE(IsNamed(monday / "new"));
  EXPECT_EQ(ErrnoAfter(open((monday / "old").c_str(), O_WRONLY)), EROFS);
  Unmount(monday);
  Must("delete", {"monday"});
  EXPECT_THAT(Listing().at("snapshots"), IsEmpty());
  EXPECT_EQ(Listing().at("repository").at("room_bytes"), unassigned);

  const absl::Time before = absl::Now() - absl::Milliseconds(1);
  Must("create", {"monday"});
  absl::Time listed;
  ASSERT_TRUE(absl::ParseTime(absl::RFC3339_full,
                              Row("monday").at("time").get<std::string>(),
                              &listed, nullptr));
  EXPECT_GE(listed, before);
  EXPECT_LE(listed, absl::Now());
  Overwrite(a / "new", 5, 8 * kMiB);
  EXPECT_TRUE(HasPattern(MountSnapshot("b", "monday") / "new", 3, 32 * kMiB));
}

TEST_F(SnapshotTest,
       AWritableOneIsSharedLeavesTheOthersAloneAndOutlivesItsServer) {
  Format("25%");
  const Path a = Mount("a");
  WritePattern(a / "file", 1, 4 * kMiB);
  Must("create", {"older"});
  Must("create", {"patched", "--writable"});
  Must("create", {"newer"});
  Overwrite(a / "file", 2, 2 * kMiB);

  const Path on_b = MountSnapshot("b", "patched");
  const Path on_c = MountSnapshot("c", "patched");
  Overwrite(on_b / "file", 3, 4 * kMiB);
  WritePattern(on_c / "patch", 4, kMiB);
  EXPECT_TRUE(HasPattern(on_c / "file", 3, 4 * kMiB));
  EXPECT_TRUE(HasPattern(on_b / "patch", 4, kMiB));
  EXPECT_FALSE(IsNamed(a / "patch"));

  // The node that serves all of them, and keeps the repository, dies.
  const Path older = MountSnapshot("b", "older");
  const File open(older / "file", O_RDONLY | O_DIRECT);
  CrashOne("a");
  EXPECT_TRUE(HasPattern(open, 1, 4 * kMiB));
  EXPECT_TRUE(HasPattern(on_b / "patch", 4, kMiB));

  EXPECT_TRUE(HasPattern(MountSnapshot("c", "older") / "file", 1, 4 * kMiB));
  EXPECT_TRUE(HasPattern(MountSnapshot("c", "newer") / "file", 1, 4 * kMiB));
}

TEST_F(SnapshotTest, TheRepositoryGrowsWarnsAndThenDropsTheOldest) {
  Format("20M");
  const Path a = Mount("a");
  const Path b = Mount("b");
  WritePattern(b / "file", 1, 16 * kMiB);
  WritePattern(b / "large", 1, 64 * kMiB);
  Must("create", {"first"});
  const Path first = MountSnapshot("a", "first");
  const File open(first / "large", O_RDONLY | O_DIRECT);
  EXPECT_EQ(Warnings(), "[]");
  Overwrite(b / "file", 2, 16 * kMiB);
  EXPECT_THAT(Warnings(),
              HasSubstr("% full, and 'first' is dropped when it fills"));

  Must("create", {"second"});
  Overwrite(b / "file", 3, 16 * kMiB);
  EXPECT_THAT(Warnings(), HasSubstr("snapshot 'first' was dropped"));
  EXPECT_EQ(Row("first").at("state"), "dropped");
  const Buffer block = Buffer::Uninitialized(kBlockBytes);
  EXPECT_EQ(ErrnoAfter(pread(open.fd(), block.data(), block.size(), 0)), EIO);
  EXPECT_THAT(Execute(MountCommand("b", "snapshot=first", "again")).err,
              HasSubstr("was dropped"));

  MustExecute({"covey", "disk", "add", a, MakeImage("spare.img", kDiskBytes)});
  Overwrite(a / "large", 4, 64 * kMiB);
  const Path second = MountSnapshot("b", "second");
  EXPECT_TRUE(HasPattern(second / "file", 2, 16 * kMiB));
  EXPECT_TRUE(HasPattern(second / "large", 1, 64 * kMiB));
  EXPECT_TRUE(HasPattern(a / "file", 3, 16 * kMiB));
}

TEST_F(SnapshotTest,
       ARestoreIsRefusedWhileMountedAndIsRunAgainAfterAnInterruption) {
  Format("40%");
  Path a = Mount("a");
  WritePattern(a / "file", 1, 40 * kMiB);
  WriteFile(a / "gone", "text");
  const auto good = DescribeTree(a, Times::kIncluded);
  Must("create", {"good"});
  Overwrite(a / "file", 2, 40 * kMiB);
  remove(a / "gone");
  Must("create", {"bad"});
  const auto bad = DescribeTree(a, Times::kIncluded);
  const Path beside = MountSnapshot("b", "bad");
  EXPECT_THAT(Refusal("restore", {"good"}), HasSubstr("--force"));
  EXPECT_THAT(Refusal("restore", {"good", "--force"}),
              HasSubstr("has the filesystem mounted"));
  Unmount(a);

  ASSERT_TRUE(InterruptRestore(beside, "good"));
  EXPECT_THAT(Execute(MountCommand("a")).err,
              HasSubstr("run covey snapshot restore again"));
  EXPECT_THAT(Refusal("delete", {"good"}), HasSubstr("being restored"));
  EXPECT_EQ(DescribeTree(beside, Times::kIncluded), bad);
  Unmount(beside);
  EXPECT_THAT(Refusal("delete", {"--all", "--force"}),
              HasSubstr("being restored"));
  std::filesystem::copy_file(disk_, Scratch("copy.img"));
  EXPECT_THAT(
      Execute({"covey", "disk", "resignature", Scratch("copy.img")}).err,
      HasSubstr("being restored"));
  Must("restore", {"good", "--force"});
  a = Mount("a");
  EXPECT_EQ(DescribeTree(a, Times::kIncluded), good);
  EXPECT_EQ(DescribeTree(MountSnapshot("a", "bad"), Times::kIncluded), bad);
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(SnapshotTest, AllOfItWorksWithNoNodeRunningAndAfterGrowth) {
  Format("10%", "mirror(1,2)", 2);
  WritePattern(Mount("a") / "file", 1, 8 * kMiB);
  UnmountAll();
  Must("create", {"small"});
  MustExecute({"covey", "grow", disk_, MakeImage("3.img", kDiskBytes),
               MakeImage("4.img", kDiskBytes)});
  Path a = Mount("a");
  const uint64_t total_bytes = TotalBytes(a);
  Overwrite(a / "file", 2, 8 * kMiB);
  WritePattern(a / "more", 3, 220 * kMiB);
  UnmountAll();
  Must("create", {"large"});
  Must("restore", {"small", "--force"});
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_, "--repair"})));

  // What a mount wrote to it would be copied to the older one first.
  const Json before = Listing();
  const Path large = MountSnapshot("a", "large");
  EXPECT_TRUE(HasPattern(large / "file", 2, 8 * kMiB));
  EXPECT_TRUE(HasPattern(large / "more", 3, 220 * kMiB));
  EXPECT_EQ(Used("small"), before.at("snapshots").at(0).at("used_bytes"));
  a = Mount("a");
  EXPECT_TRUE(HasPattern(a / "file", 1, 8 * kMiB));
  EXPECT_FALSE(IsNamed(a / "more"));
  EXPECT_EQ(TotalBytes(a), total_bytes);
  MustExecute({"covey", "config", "set", a, "revive_rate", "10G"});
  EXPECT_TRUE(LegsAreEqual(a));
  EXPECT_TRUE(UnmountsClean());
  EXPECT_TRUE(PassesFsck("small"));
  Must("delete", {"small"});
  EXPECT_TRUE(PassesFsck("large"));
}

TEST_F(SnapshotTest, BadRequestsAreRefusedAndALostRepositoryCanBeGivenUp) {
  Format("0");
  const Path a = Mount("a");
  WritePattern(a / "file", 1, kMiB);
  EXPECT_THAT(Refusal("create", {"one"}), HasSubstr("covey disk add"));
  MustExecute({"covey", "disk", "add", a, MakeImage("spare.img", kDiskBytes)});
  EXPECT_THAT(Refusal("create", {"no good"}, 2), HasSubstr("not a valid name"));
  EXPECT_THAT(Refusal("create", {"one", "--region", "3k"}, 2),
              HasSubstr("power of two"));
  EXPECT_THAT(Refusal("delete", {"one"}), HasSubstr("no snapshot 'one'"));
  EXPECT_THAT(Execute(MountCommand("a", "snapshot=one", "one")).err,
              HasSubstr("no snapshot 'one'"));
  Must("create", {"one"});
  EXPECT_THAT(Refusal("create", {"one"}), HasSubstr("already"));
  EXPECT_THAT(Refusal("restore", {"two", "--force"}),
              HasSubstr("no snapshot 'two'"));
  EXPECT_THAT(Snapshot("list").out, HasSubstr("read-only"));
  UnmountAll();

  remove(Scratch("spare.img"));
  EXPECT_THAT(Execute(MountCommand("a")).err, HasSubstr("spare.img"));
  EXPECT_THAT(Refusal("delete", {"--all"}), HasSubstr("--force"));
  Must("delete", {"--all", "--force"});
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 1, kMiB));
}

}  // namespace
}  // namespace covey::testing
