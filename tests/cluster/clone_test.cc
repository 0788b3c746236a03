// Copies of a cluster's disks, and second paths to them.
#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/volumes.h"
#include "tests/cluster/harness/workload.h"
#include "tests/support/iscsi_target.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

class CloneTest : public ClusterTest {
 protected:
  static Path Copy(const Path& from, const std::string& name) {
    MustExecute({"cp", "--sparse=always", from, Scratch(name)});
    return Scratch(name);
  }
  static std::string TableId(const Path& disk) {
    return MustExecute({"blkid", "-p", "-s", "PTUUID", "-o", "value", disk});
  }
  void FormatStripe() {
    disk_ = MakeImage("1.img", 256 * kMiB);
    MustExecute({"covey", "mkfs", disk_, MakeImage("2.img", 256 * kMiB),
                 "--layout", "stripe(1,2)", "--name", "test"});
  }
  std::string Refusal(Path disk, const std::string& options = "") {
    const Path original = std::exchange(disk_, std::move(disk));
    const Outcome outcome = Execute(MountCommand("x", options));
    disk_ = original;
    EXPECT_TRUE(Exits(1, outcome));
    return outcome.err;
  }
};

TEST_F(CloneTest, OneTakenInUseMountsBesideTheOriginalOnlyOnceItIsAdded) {
  Format(256 * kMiB);
  const Path a = Mount("a");
  const Path b = Mount("b");
  WritePattern(a / "file", 1, kMiB).Sync();
  Workload work({a, b});
  for (const char* node : {"a", "b"}) Daemon(node).Signal(SIGSTOP);
  const Path copy = Copy(disk_, "copy.img");
  for (const char* node : {"a", "b"}) Daemon(node).Signal(SIGCONT);
  EXPECT_THAT(Refusal(copy),
              AllOf(HasSubstr("copy.img is a copy of"), HasSubstr("disk.img")));

  EXPECT_THAT(Execute({"covey", "disk", "remove", a, copy}).err,
              HasSubstr("not a disk of"));
  for (int run = 0; run < 2; run++)
    MustExecute({"covey", "disk", "add", a, copy, "--name", "twin"});
  EXPECT_NE(TableId(copy), TableId(disk_));
  EXPECT_THAT(MustExecute({"sgdisk", "-v", copy}),
              HasSubstr("No problems found"));
  const Path twin = Mount("b", "fs=twin", "twin");
  EXPECT_TRUE(HasPattern(twin / "file", 1, kMiB));
  WritePattern(twin / "file", 2, kMiB).Sync();
  EXPECT_TRUE(HasPattern(b / "file", 1, kMiB));
  work.Finish();
  work.ExpectAllOn(b);
  EXPECT_TRUE(UnmountsClean());
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", copy})));
}

TEST_F(CloneTest, ASecondPathKeepsItsIdentifiers) {
  FormatStripe();
  const LoopDevice path(Scratch("2.img"));
  const std::string id = TableId(Scratch("2.img"));
  for (const bool running : {false, true}) {
    if (running) Mount("a");
    EXPECT_THAT(
        Execute({"covey", "disk", "add", disk_, path.path(), "--force"}).err,
        HasSubstr("is a disk of that cluster already"));
    EXPECT_THAT(Execute({"covey", "disk", "resignature", path.path()}).err,
                HasSubstr("itself"));
  }
  EXPECT_EQ(TableId(Scratch("2.img")), id);
  disk_ = path.path();
  Mount("b");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(CloneTest, SoDoesOneThatOnlyAWriteTellsFromACopy) {
  FormatStripe();
  const IscsiTarget target(
      {.images = {Scratch("2.img"), Copy(Scratch("2.img"), "copy.img")}});
  const Path a = Mount("a");
  const std::string id = TableId(Scratch("2.img"));
  EXPECT_THAT(Execute({"covey", "disk", "resignature", target.url()}).err,
              HasSubstr("itself"));
  for (const Argv& command : {Argv{"covey", "disk", "resignature"},
                              {"covey", "mkfs"},
                              {"covey", "disk", "add", a},
                              {"covey", "grow", a}}) {
    Argv forced = command;
    forced.insert(forced.end(), {target.url(), "--force"});
    EXPECT_TRUE(Exits(1, Execute(forced)));
  }
  EXPECT_THAT(Refusal(target.url(2)), HasSubstr("is a copy of"));
  EXPECT_EQ(TableId(Scratch("2.img")), id);
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(CloneTest, ACopyIsNeverTakenForAMemberThatHasMoved) {
  FormatStripe();
  Mount("a");
  const std::string copy = Copy(Scratch("2.img"), "copy.img");
  rename(Scratch("2.img"), Scratch("moved.img"));
  const std::string moved = Scratch("moved.img");
  EXPECT_THAT(Refusal(disk_, "disk=" + copy), HasSubstr("copy.img is a copy"));
  EXPECT_THAT(
      Refusal(disk_, "disk=" + copy + ",disk=" + moved),
      AllOf(HasSubstr(copy), HasSubstr(moved), HasSubstr("nothing tells")));
  EXPECT_THAT(Execute({"covey", "disk", "resignature", moved}).err,
              HasSubstr("nothing shows"));
  EXPECT_THAT(Refusal(""), HasSubstr("does not exist"));
  Mount("b", "disk=" + moved);
  UnmountAll();
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_, "--disk", moved})));
}

TEST_F(CloneTest, ASetBecomesAFilesystemOrAClusterOfItsOwn) {
  FormatStripe();
  MustExecute({"covey", "fence", "add", disk_, "script", "path=/bin/true"});
  WritePattern(Mount("a") / "file", 1, 4 * kMiB);
  UnmountAll();
  const std::vector<Path> added = {Copy(disk_, "a1.img"),
                                   Copy(Scratch("2.img"), "a2.img")};
  const std::vector<Path> own = {Copy(disk_, "o1.img"),
                                 Copy(Scratch("2.img"), "o2.img")};
  const Path a = Mount("a");
  EXPECT_THAT(Execute({"covey", "disk", "add", a, added[0]}).err,
              HasSubstr("2.img too"));
  EXPECT_THAT(Execute({"covey", "disk", "resignature", own[1]}).err,
              HasSubstr("1.img too"));
  EXPECT_EQ(TableId(added[0]), TableId(disk_));
  MustExecute({"covey", "disk", "add", a, added[1], added[0]});
  EXPECT_TRUE(
      HasPattern(Mount("a", "fs=test-clone", "twin") / "file", 1, 4 * kMiB));

  MustExecute({"covey", "disk", "resignature", own[0], own[1]});
  disk_ = own[1];
  const Path z = Mount("z");
  EXPECT_TRUE(HasPattern(z / "file", 1, 4 * kMiB));
  EXPECT_EQ(StableNodesAt(z), std::set<std::string>{"z"});
  EXPECT_THAT(MustExecute({"covey", "fence", "show", z}),
              Not(HasSubstr("script")));
  const auto key_of = [](const Path& disk) {
    const std::string head = File(disk, O_RDONLY).ReadAt(0, 2 * kMiB);
    return head.substr(head.find("PRIVATE KEY"), 200);
  };
  EXPECT_NE(key_of(own[0]), key_of(Scratch("1.img")));
  EXPECT_TRUE(UnmountsClean());
}

// Each time it is killed as it hands the kernel its next requests.
TEST_F(CloneTest,
       EitherCommandIsFinishedByRunningItAgainWhereverItWasCutShort) {
  LimitTime(IsLongRun() ? 30min : 3min);
  FormatStripe();
  WritePattern(Mount("a") / "file", 1, kMiB);
  UnmountAll();
  Copy(disk_, "s1.img");
  Copy(Scratch("2.img"), "s2.img");
  for (const bool adds : {false, true}) {
    int cuts = 0;
    for (int call = 1;; call += IsLongRun() ? 1 : 17, cuts++) {
      SCOPED_TRACE(call);
      for (const std::string number : {"1", "2"}) {
        Copy(Scratch("s" + number + ".img"), number + ".img");
        Copy(Scratch("s" + number + ".img"), "c" + number + ".img");
      }
      Argv command = {"covey", "disk", adds ? "add" : "resignature",
                      Scratch("c1.img"), Scratch("c2.img")};
      if (adds) command.insert(command.begin() + 3, disk_);
      Argv cut = {
          "strace", "-o/dev/null", "-etrace=io_uring_enter",
          "-einject=io_uring_enter:signal=KILL:when=" + std::to_string(call)};
      cut.insert(cut.end(), command.begin(), command.end());
      if (Execute(cut).exit_code == 0) break;
      ASSERT_TRUE(Exits(0, Execute(command)));
      const Json status = StatusAt(Scratch("c2.img"));
      ASSERT_EQ(status.at("disks").size(), adds ? 4 : 2);
      ASSERT_EQ(status.at("warnings"), Json::array());
      ASSERT_THAT(MustExecute({"covey", "fsck", Scratch("c1.img")}),
                  HasSubstr("clean; 1 files"));
      for (const std::string number : {"1", "2"}) {
        ASSERT_NE(TableId(Scratch("c" + number + ".img")),
                  TableId(Scratch(number + ".img")));
      }
    }
    EXPECT_GT(cuts, 4);
  }
}

}  // namespace
}  // namespace covey::testing
