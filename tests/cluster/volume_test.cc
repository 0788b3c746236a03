// Volumes on image files: layouts, growth, and mirrors that start with a leg
// short.

#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "tests/cluster/harness/inspect.h"
#include "tests/cluster/harness/volumes.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

constexpr uint64_t kDiskBytes = 256 * kMiB;

class VolumeTest : public ClusterTest {
 protected:
  static Path Disk(int number) { return Scratch(absl::StrCat(number, ".img")); }
  static Path NewDisk(int number) {
    return MakeImage(Disk(number).filename(), kDiskBytes);
  }

  void Format(int disks, const std::string& layout) {
    Argv mkfs = {"covey", "mkfs", "--name", "test", "--layout", layout};
    for (int number = 1; number <= disks; number++)
      mkfs.push_back(NewDisk(number));
    MustExecute(mkfs);
    disk_ = Disk(1);
    MustExecute({"covey", "config", "set", disk_, "revive_rate", "10G"});
  }

  static void Hide(int number) {
    rename(Disk(number), Disk(number) += ".away");
  }
  static void Show(int number) {
    rename(Disk(number) += ".away", Disk(number));
  }
  std::string Refusal(const std::string& options = "") {
    const Outcome outcome = Execute(MountCommand("a", options));
    EXPECT_TRUE(Exits(1, outcome));
    return outcome.err;
  }
  // With the other leg away.
  void WriteAlone(int number, uint64_t seed) {
    Hide(3 - number);
    disk_ = Disk(number);
    EXPECT_THAT(Refusal(), AllOf(HasSubstr("-o degraded"),
                                 HasSubstr(Disk(3 - number).string())));
    WritePattern(Mount("a", "degraded") / "file", seed, 8 * kMiB);
    EXPECT_THAT(StatusAt(Scratch("a")).at("warnings").dump(),
                HasSubstr("has failed"));
    UnmountAll();
    Show(3 - number);
  }
};

TEST_F(VolumeTest,
       TheReferencesExampleHoldsAFilesystemOnThreeNodesThatNameAnyDisk) {
  Format(8, "mirror(concat(1,2),mirror(stripe(3,4,5),stripe(6,7,8)))");
  const Path a = Mount("a");
  disk_ = Disk(8);
  const Path b = Mount("b");
  Hide(4);
  EXPECT_THAT(Execute({"covey", "disk", "list", a}).out,
              HasSubstr("a:ok, b:ok"));
  const Path c = Mount("c", "disk=" + Disk(4).string() + ".away");
  Show(4);
  Workload work({a, b, c});
  WritePattern(a / "large", 1, 300 * kMiB).Sync();
  EXPECT_TRUE(LegsAreEqual(b));
  work.Finish();
  work.ExpectAllOn(c);
  EXPECT_TRUE(HasPattern(c / "large", 1, 300 * kMiB));
  EXPECT_EQ(VolumeAt(c).at("master"), "a");

  // Most of the disks are enough, and the last stripe alone has it all.
  UnmountAll();
  Hide(1);
  Mount("a");
  MustExecute({"covey", "volume", "detach", a, Disk(1)});
  MustExecute({"covey", "volume", "detach", a, Disk(3)});
  EXPECT_EQ(VolumeAt(a).at("layout").at("kind"), "stripe");
  EXPECT_TRUE(HasPattern(a / "large", 1, 300 * kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(VolumeTest, LargeFilesStartOnAStripe) {
  Format(3, "stripe(1,2,3)");
  const Path a = Mount("a");
  WritePattern(a / "small", 1, kBlockBytes).Sync();
  WritePattern(a / "large", 2, 3 * kMiB).Sync();
  EXPECT_TRUE(UnmountsClean());
  for (int column = 0; column < 3; column++) {
    const Buffer unit = Pattern(2, 256 * kKiB * column, 256 * kKiB);
    EXPECT_EQ(FindBlock(Disk(1 + column), unit.view()) % unit.size(), 0);
  }
}

TEST_F(VolumeTest, ABusyFilesystemGrowsIsMirroredAndLeavesItsFirstDisk) {
  Format(1, "1");
  const Path a = Mount("a");
  const Path b = Mount("b");
  Workload work({a, b});
  EXPECT_THAT(Execute({"covey", "grow", a}).err,
              HasSubstr("no room to grow into"));
  resize_file(Disk(1), 2 * kDiskBytes);
  MustExecute({"covey", "grow", b});
  EXPECT_THAT(MustExecute({"sgdisk", "-v", Disk(1)}),
              HasSubstr("No problems found"));
  MustExecute({"covey", "grow", a, NewDisk(2)});
  EXPECT_GT(TotalBytes(b), 650 * kMiB);
  WritePattern(b / "large", 1, 300 * kMiB).Sync();

  const Outcome small = Execute({"covey", "volume", "attach", a, NewDisk(3)});
  EXPECT_THAT(small.err, HasSubstr("there is room for"));
  EXPECT_EQ(Stat(Disk(3)).st_blocks, 0);
  MustExecute({"covey", "volume", "attach", a, MakeImage("3.img", kGiB)});
  EXPECT_THAT(Execute({"covey", "grow", a, NewDisk(4)}).err,
              HasSubstr("name two disks"));
  MustExecute({"covey", "grow", a, Disk(4), NewDisk(5)});
  MustExecute({"covey", "disk", "add", a, MakeImage("6.img", kGiB)});
  MustExecute({"covey", "disk", "remove", a, Disk(1)});
  EXPECT_THAT(Execute({"covey", "status", Disk(1)}).err, HasSubstr("is blank"));
  work.AwaitProgress();
  EXPECT_TRUE(LegsAreEqual(a));
  MustExecute({"covey", "volume", "detach", b, Disk(3)});
  EXPECT_THAT(Execute({"covey", "volume", "detach", b, Disk(2)}).err,
              HasSubstr("only current copy"));
  work.Finish();

  disk_ = Disk(6);
  work.ExpectAllOn(Mount("c"));
  EXPECT_TRUE(HasPattern(Scratch("c") / "large", 1, 300 * kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(VolumeTest, ChangesToAnIdleClusterAreFinishedByTheNextMount) {
  Format(1, "1");
  WritePattern(Mount("a") / "file", 1, kMiB);
  UnmountAll();
  MustExecute({"covey", "grow", disk_, NewDisk(2)});
  EXPECT_THAT(
      MustExecute({"covey", "disk", "replace", disk_, Disk(1), NewDisk(3)}),
      HasSubstr("once the cluster is running"));
  EXPECT_TRUE(UnmountsClean());
  const Path a = Mount("a");
  AwaitVolume(a, "ok");
  EXPECT_GT(TotalBytes(a), 400 * kMiB);
  UnmountAll();
  remove(Disk(1));
  disk_ = Disk(2);
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 1, kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(VolumeTest, ALegThatHasMissedWritesIsNotReadEvenIfItIsTheOneNamed) {
  Format(2, "mirror(1,2)");
  WritePattern(Mount("a") / "file", 1, 8 * kMiB);
  UnmountAll();
  WriteAlone(2, /*seed=*/2);
  disk_ = Disk(1);
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 2, 8 * kMiB));
  AwaitVolume(Scratch("a"), "ok");
  EXPECT_TRUE(LegsAreEqual(Scratch("a")));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(VolumeTest, NorIsOneThatHasBeenPutBackFromAnOldCopy) {
  Format(2, "mirror(1,2)");
  WritePattern(Mount("a") / "file", 1, 8 * kMiB);
  UnmountAll();
  MustExecute({"cp", "--sparse=always", Disk(1), Disk(3)});
  WritePattern(Mount("a") / "file", 2, 8 * kMiB);
  UnmountAll();
  rename(Disk(3), Disk(1));
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 2, 8 * kMiB));
  AwaitVolume(Scratch("a"), "ok");
  EXPECT_TRUE(LegsAreEqual(Scratch("a")));
}

TEST_F(VolumeTest, NorAreTwoOfThree) {
  Format(3, "mirror(1,2,3)");
  WritePattern(Mount("a") / "file", 1, 8 * kMiB);
  UnmountAll();
  for (const int number : {1, 2})
    MustExecute({"cp", "--sparse=always", Disk(number), Disk(number + 3)});
  WritePattern(Mount("a") / "file", 2, 8 * kMiB);
  UnmountAll();
  for (const int number : {1, 2}) rename(Disk(number + 3), Disk(number));
  EXPECT_THAT(Refusal(),
              AllOf(HasSubstr("has missed writes"), HasSubstr("-o degraded")));
  EXPECT_TRUE(HasPattern(Mount("a", "degraded") / "file", 2, 8 * kMiB));
  AwaitVolume(Scratch("a"), "ok");
  EXPECT_TRUE(LegsAreEqual(Scratch("a")));
}

TEST_F(VolumeTest, ADiskThatLeavesKeepsAPartitionThatIsNotCoveys) {
  Format(1, "1");
  resize_file(Disk(1), 2 * kDiskBytes);
  MustExecute({"sgdisk", "-e", "-n2:0:0", Disk(1)});
  const std::string table = MustExecute({"sfdisk", "-d", Disk(1)});
  const Path a = Mount("a");
  EXPECT_TRUE(Exits(1, Execute({"covey", "grow", a})));
  MustExecute({"covey", "disk", "replace", a, Disk(1), NewDisk(2)});
  EXPECT_EQ(MustExecute({"sfdisk", "-d", Disk(1)}), table);
}

TEST_F(VolumeTest, LegsThatWereEachUsedAloneAreNotMerged) {
  Format(2, "mirror(1,2)");
  WriteAlone(1, /*seed=*/1);
  WriteAlone(2, /*seed=*/2);
  for (const int number : {1, 2}) {
    disk_ = Disk(number);
    EXPECT_THAT(Refusal(),
                HasSubstr("has been used without the cluster's other disks"));
  }
  const Path a = Mount("a", "degraded");
  EXPECT_TRUE(Eventually([&] {
    return StatusAt(a).at("warnings").dump().find("is left as it is") !=
           std::string::npos;
  }));
  MustExecute({"covey", "disk", "remove", a, Disk(1)});
  EXPECT_THAT(Execute({"covey", "volume", "attach", a, Disk(1)}).err,
              HasSubstr("--force"));
  MustExecute({"covey", "volume", "attach", a, Disk(1), "--force"});
  MustExecute({"covey", "volume", "detach", a, Disk(2)});
  EXPECT_TRUE(HasPattern(a / "file", 2, 8 * kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(VolumeTest, AScrubReportsRotAndMendsItWhenAsked) {
  Format(2, "mirror(1,2)");
  const Path a = Mount("a");
  const File leg(Disk(2), O_WRONLY);
  leg.WriteAt(200 * kMiB, "rot");
  leg.Sync();
  const Outcome found = Execute({"covey", "volume", "scrub", a, "--json"});
  EXPECT_TRUE(Exits(1, found));
  EXPECT_EQ(Json::parse(found.out).at("differing_bytes"), kBlockBytes);
  MustExecute({"covey", "volume", "scrub", a, "--repair"});
  EXPECT_TRUE(LegsAreEqual(a));
}

TEST_F(VolumeTest, AWrongLayoutOrADiskNamedTwiceFormatsNothing) {
  create_symlink(NewDisk(1), Scratch("alias"));
  EXPECT_TRUE(Exits(2, Execute({"covey", "mkfs", Disk(1), NewDisk(2),
                                "--layout", "mirror(1,3)"})));
  EXPECT_THAT(Execute({"covey", "mkfs", Disk(1), Scratch("alias"), "--layout",
                       "mirror(1,2)"})
                  .err,
              HasSubstr("are the same disk"));
  EXPECT_THAT(Execute({"covey", "mkfs", Disk(1), MakeImage("small", kMiB)}).err,
              HasSubstr("too small"));
  EXPECT_EQ(Stat(Disk(1)).st_blocks, 0);
}

}  // namespace
}  // namespace covey::testing
