// Bad input gets one clear line and changes nothing, and damage to one copy of
// the label or the registry is survived.

#include <sys/mount.h>
#include <sys/sysmacros.h>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "disk/label.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::ContainsRegex;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr uint64_t kDiskBytes = 256 * kMiB;
constexpr uint64_t kArea = disk::kPartitionOffsetBytes;

// The exit codes of fsck(8).
constexpr int kFsckMended = 1;
constexpr int kFsckFoundDamage = 4;
constexpr int kFsckCannotRun = 8;
constexpr int kFsckWrongUsage = 16;

class BadInputTest : public ClusterTest {
 protected:
  // `cause` is a regular expression that the line, in lower case, contains.
  static void ExpectRefusal(const Argv& command, const std::string& cause,
                            int exit_code = 1) {
    const Outcome outcome = Execute(command);
    EXPECT_TRUE(Exits(exit_code, outcome));
    EXPECT_THAT(outcome.err, ::testing::MatchesRegex("[^\n]+\n")) << outcome;
    EXPECT_THAT(absl::AsciiStrToLower(outcome.err), ContainsRegex(cause));
    EXPECT_FALSE(IsMounted(Scratch("refused")));
  }

  // The same, for a disk that nothing else writes to.
  void ExpectHarmlessRefusal(const Argv& command, const std::string& cause,
                             int exit_code = 1) {
    const size_t before = Fingerprint(disk_);
    ExpectRefusal(command, cause, exit_code);
    EXPECT_TRUE(Fingerprint(disk_) == before) << "the disk was changed";
  }

  Argv Mkfs() const { return {"covey", "mkfs", disk_}; }
  Argv ForcedMkfs() const { return {"covey", "mkfs", disk_, "--force"}; }
  Argv Fsck() const { return {"fsck.covey", disk_}; }
  Argv RefusedMount(const std::string& options = "") const {
    return MountCommand("refused", options);
  }

  disk::Label ReadLabel() const {
    return disk::ParseLabel(File(disk_, O_RDONLY).ReadAt(kArea, kBlockBytes))
        .value();
  }
  void Overwrite(uint64_t area_offset_bytes, const Buffer& bytes) const {
    const File disk(disk_, O_WRONLY);
    disk.WriteAt(kArea + area_offset_bytes, bytes.view());
    disk.Sync();
  }
  void Damage(uint64_t area_offset_bytes) const {
    Overwrite(area_offset_bytes + 40, Pattern(1, 0, 16));
  }
  void FormatWithAFile() {
    Format(kDiskBytes);
    WriteFile(Mount("a") / "file", "contents");
    UnmountAll();
  }
};

TEST_F(BadInputTest, MkfsOnAnotherFilesystemNeedsForce) {
  disk_ = MakeImage("disk.img", kDiskBytes);
  MustExecute({"mkfs.ext4", "-q", disk_});
  ExpectHarmlessRefusal(Mkfs(), "ext4.*--force");
  MustExecute(ForcedMkfs());
  WriteFile(Mount("a") / "file", "contents");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(BadInputTest, MkfsOnACoveyFilesystem) {
  FormatWithAFile();
  ExpectHarmlessRefusal(Mkfs(), "--force");
}

TEST_F(BadInputTest, MkfsOnPartitions) {
  for (const std::string table : {"gpt", "dos"}) {
    disk_ = MakeImage("disk.img", kDiskBytes);
    MustExecute({"sfdisk", disk_}, "label: " + table + "\n,100M\n");
    ExpectHarmlessRefusal(Mkfs(), "partition.*--force");
  }
}

TEST_F(BadInputTest, MkfsOnADiskThatIsTooSmall) {
  for (const uint64_t size_bytes : {uint64_t{0}, 10 * kMiB}) {
    disk_ = MakeImage("disk.img", size_bytes);
    ExpectHarmlessRefusal(ForcedMkfs(), "256 mib");
  }
}

TEST_F(BadInputTest, MkfsAndFsckOnADiskThatANodeUses) {
  FormatWithAFile();
  const Path a = Mount("a");
  ExpectRefusal(ForcedMkfs(), "in use");
  ExpectRefusal({"fsck.covey", disk_, "--repair"}, "in use", kFsckCannotRun);
  EXPECT_EQ(ReadFile(Mount("b") / "file"), "contents");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(BadInputTest, MkfsOnADiskThatTheKernelHasMounted) {
  disk_ = MakeImage("disk.img", kDiskBytes);
  MustExecute({"mkfs.ext4", "-q", disk_});
  const LoopDevice device(disk_);
  create_directory(Scratch("ext4"));
  MustExecute({"mount", "-o", "ro", device.path(), Scratch("ext4")});
  ExpectHarmlessRefusal({"covey", "mkfs", device.path(), "--force"}, "in use");
  ExpectHarmlessRefusal(ForcedMkfs(), "in use");
}

TEST_F(BadInputTest, MountOfAMissingDisk) {
  disk_ = Scratch("absent.img");
  ExpectRefusal(RefusedMount(), "absent.img");
  EXPECT_FALSE(exists(disk_));
}

TEST_F(BadInputTest, MountAndFsckOfABlankDisk) {
  disk_ = MakeImage("disk.img", kDiskBytes);
  ExpectHarmlessRefusal(RefusedMount(), "disk.img.*mkfs");
  ExpectHarmlessRefusal(Fsck(), "disk.img", kFsckCannotRun);
}

TEST_F(BadInputTest, MountOfAForeignDisk) {
  disk_ = MakeImage("disk.img", kDiskBytes);
  MustExecute({"mkfs.ext4", "-q", disk_});
  ExpectHarmlessRefusal(RefusedMount(), "disk.img.*ext4");
}

TEST_F(BadInputTest, MountOfATruncatedDisk) {
  FormatWithAFile();
  resize_file(disk_, kDiskBytes / 2);
  ExpectHarmlessRefusal(RefusedMount(), "disk.img.*(truncated|short|small)");
}

TEST_F(BadInputTest, MountOfANewerFormat) {
  Format(kDiskBytes);
  disk::Label newer_version = ReadLabel();
  newer_version.set_format_version(disk::kFormatVersion + 1);
  disk::Label newer_feature = ReadLabel();
  newer_feature.set_incompatible_features(uint64_t{1} << 63);
  for (const disk::Label& label : {newer_version, newer_feature}) {
    Overwrite(0, disk::EncodeLabel(label));
    Overwrite(label.copy_offset_bytes(), disk::EncodeLabel(label));
    ExpectHarmlessRefusal(RefusedMount(), "newer|upgrade");
  }
}

TEST_F(BadInputTest, MountWithAnUnknownOptionOrABadValue) {
  constexpr int kWrongUsage = 2;
  Format(kDiskBytes);
  ExpectHarmlessRefusal(RefusedMount("colour=red"), "colour", kWrongUsage);
  ExpectHarmlessRefusal(RefusedMount("cache=lots"), "lots", kWrongUsage);
}

TEST_F(BadInputTest, MountOnAMissingFolder) {
  Format(kDiskBytes);
  ExpectHarmlessRefusal({"covey", "mount", disk_, Scratch("absent")}, "absent");
}

TEST_F(BadInputTest, MountWithANodeNameThatIsInUse) {
  FormatWithAFile();
  const Path a = Mount("a");
  Mount("twin");
  // In the same run folder it would be a second mount of the same node.
  Argv command = MountCommand("twin", "", "refused");
  command.insert(command.begin(),
                 {"env", "COVEY_RUN_DIR=" + Scratch("run/other").string()});
  ExpectRefusal(command, "twin.*(in use|already)|(in use|already).*twin");
  ExpectRefusal({"covey", "serve", disk_, "-o", "node=a"}, "in use|already");

  EXPECT_THAT(StableNodesAt(a), ElementsAre("a", "twin"));
  EXPECT_EQ(ReadFile(Scratch("twin") / "file"), "contents");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(BadInputTest, MountOnOrInsideAMountOfTheSameNode) {
  FormatWithAFile();
  Mount("a");
  ExpectRefusal(MountCommand("a"), "already mounted");
  ExpectRefusal(MountCommand("a", "", "a/inside"), "same node");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(BadInputTest, MountOfAClientOnlyNodeWithNoServer) {
  Format(kDiskBytes);
  ExpectRefusal(RefusedMount("client_only"), "no server");
  Mount("a");
  EXPECT_EQ(ServerAt(Mount("b", "client_only")), "a");
}

TEST_F(BadInputTest, MountWithoutFuse) {
  Format(kDiskBytes);
  // The /dev of a bare container, in this test's mount namespace only.
  MUST(mount("none", "/dev", "tmpfs", 0, nullptr));
  const absl::Cleanup restore = [] { umount2("/dev", MNT_DETACH); };
  MUST(mknod("/dev/null", S_IFCHR | 0666, makedev(1, 3)));
  MUST(mknod("/dev/urandom", S_IFCHR | 0666, makedev(1, 9)));
  ExpectHarmlessRefusal(RefusedMount(), "fuse");
}

TEST_F(BadInputTest, ANodeThatWasGivenACopyOfTheDiskCannotJoin) {
  FormatWithAFile();
  const Path a = Mount("a");
  const Path original = std::exchange(disk_, Scratch("clone.img"));
  MustExecute({"cp", "--sparse=always", original, disk_});
  ExpectRefusal(RefusedMount(), "copy");

  disk_ = original;
  EXPECT_THAT(StableNodesAt(a), ElementsAre("a"));
  EXPECT_EQ(ReadFile(a / "file"), "contents");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(BadInputTest, DamageToOneCopyOfTheLabelOrTheRegistryIsSurvived) {
  for (size_t victim = 0; victim < 4; ++victim) {
    FormatWithAFile();
    const disk::Label label = ReadLabel();
    const std::array<uint64_t, 4> copies = {0, label.copy_offset_bytes(),
                                            label.registry_offsets_bytes(0),
                                            label.registry_offsets_bytes(1)};
    Damage(copies[victim]);
    Mount("b");
    EXPECT_EQ(ReadFile(Mount("a") / "file"), "contents") << victim;
    UnmountAll();
  }
}

TEST_F(BadInputTest, DamageToBothCopiesIsNamed) {
  FormatWithAFile();
  const disk::Label label = ReadLabel();
  for (const uint64_t offset : label.registry_offsets_bytes()) Damage(offset);
  ExpectHarmlessRefusal(RefusedMount(), "registry");
  Damage(0);
  Damage(label.copy_offset_bytes());
  ExpectHarmlessRefusal(RefusedMount(), "label");
}

TEST_F(BadInputTest, AVoterWithADamagedSlotIsRemovedByItsListedName) {
  Format(kDiskBytes);
  MustExecute({"covey", "config", "set", disk_, "heartbeat_timeout", "500ms"});
  Mount("a");
  Mount("b");
  CrashAll();
  // A slot is three blocks, of which the record is the second.
  Damage(ReadLabel().slots_offset_bytes() + ((3 + 1) * kBlockBytes));
  const Argv list = {"covey", "node", "list", disk_};
  EXPECT_THAT(MustExecute(list), HasSubstr("slot-1"));
  MustExecute({"covey", "node", "remove", disk_, "slot-1"});
  EXPECT_THAT(MustExecute(list), Not(HasSubstr("slot-1")));
}

TEST_F(BadInputTest, ACommandFailsIfItsOutputIsLost) {
  disk_ = MakeImage("disk.img", kDiskBytes);
  for (Argv command : {Mkfs(), Argv{"covey", "status", disk_},
                       Argv{"covey", "disk", "list", disk_}}) {
    command.insert(command.begin(), {"sh", "-c", "\"$@\" >/dev/full", "sh"});
    ExpectRefusal(command, "output");
  }
}

TEST_F(BadInputTest, FsckReportsDamageAndMendsItOnlyWhenAsked) {
  FormatWithAFile();
  Damage(0);
  const size_t damaged = Fingerprint(disk_);
  const Outcome check = Execute(Fsck());
  EXPECT_TRUE(Exits(kFsckFoundDamage, check));
  EXPECT_THAT(check.out + check.err, ContainsRegex("label"));
  EXPECT_TRUE(Fingerprint(disk_) == damaged);
  for (const char* repair : {"-y", "--repair"}) {
    ExpectHarmlessRefusal({"fsck.covey", "-n", repair, disk_}, "excludes",
                          kFsckWrongUsage);
  }

  EXPECT_TRUE(Exits(kFsckMended, Execute({"fsck.covey", disk_, "--repair"})));
  EXPECT_TRUE(Exits(0, Execute(Fsck())));
  // Under its own name the command has the usual codes.
  Damage(0);
  EXPECT_TRUE(Exits(1, Execute({"covey", "fsck", disk_})));
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_, "--repair"})));
  EXPECT_EQ(ReadFile(Mount("a") / "file"), "contents");
}

}  // namespace
}  // namespace covey::testing
