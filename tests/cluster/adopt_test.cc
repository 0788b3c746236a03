// Adoption of filesystems that the real tools have made.
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::HasSubstr;

constexpr uint64_t kLarge = 48 * kMiB;

class AdoptTest : public ClusterTest {
 protected:
  // Leaves it mounted at the result.
  Path MakeSource(Argv mkfs, uint64_t size_bytes) {
    mkfs.push_back(disk_ = MakeImage("disk.img", size_bytes));
    MustExecute(mkfs);
    return MountSource(disk_, "source", "loop");
  }
  static Path MountSource(const Path& image, const std::string& folder,
                          const std::string& options) {
    create_directory(Scratch(folder));
    MustExecute({"mount", "-o", options, image, Scratch(folder)});
    return Scratch(folder);
  }
  // Unmounts it, and mounts a copy to compare with.
  Path KeepReference(const Path& source) {
    MustExecute({"umount", source});
    MustExecute({"cp", "--sparse=always", disk_, Scratch("reference.img")});
    return MountSource(Scratch("reference.img"), "reference",
                       is_xfs() ? "loop,ro,nouuid" : "loop,ro");
  }
  bool is_xfs() const { return File(disk_, O_RDONLY).ReadAt(0, 4) == "XFSB"; }

  Outcome Adopt(Argv rest = {}) {
    rest.insert(rest.begin(), {"covey", "adopt", disk_});
    return Execute(rest);
  }
  std::string Refusal(const Argv& rest = {}) {
    const size_t before = Fingerprint(disk_);
    const Outcome outcome = Adopt(rest);
    EXPECT_TRUE(Exits(1, outcome));
    EXPECT_EQ(Fingerprint(disk_), before);
    return outcome.err;
  }

  // XFS shows root each ACL a second time, under a name of its own.
  static std::string Differences(const Path& from, const Path& to) {
    return MustExecute({"rsync", "-naHAXci", "--delete",
                        "--filter=-x trusted.SGI_ACL_*", "--filter=-x system.*",
                        from / "", to / ""});
  }
  void ExpectOriginal(const Path& reference) {
    EXPECT_TRUE(
        Exits(0, Execute(is_xfs() ? Argv{"xfs_repair", "-n", "-f", disk_}
                                  : Argv{"e2fsck", "-fn", disk_})));
    const Path back =
        MountSource(disk_, "back", is_xfs() ? "loop,ro,nouuid" : "loop,ro");
    EXPECT_EQ(Differences(reference, back), "");
    MustExecute({"umount", back});
  }

  static void AddOddities(const Path& root) {
    WritePattern(root / "large", 1, kLarge);
    const File sparse(root / "sparse", O_WRONLY | O_CREAT);
    for (uint64_t i = 0; i < 200; i++)
      sparse.WriteAt(i * 64 * kKiB, Pattern(i, 0, kBlockBytes).view());
    MUST(ftruncate(sparse.fd(), 20 * kMiB));
    // What these get has been another file's.
    WritePattern(root / "gone", 2, 8 * kMiB).Sync();
    remove(root / "gone");
    SyncFilesystem(root);
    const File preallocated(root / "preallocated", O_WRONLY | O_CREAT);
    MUST(fallocate(preallocated.fd(), 0, 0, 2 * kMiB));
    MUST(fallocate(preallocated.fd(), FALLOC_FL_KEEP_SIZE, 0, 4 * kMiB));
    preallocated.WriteAt(kMiB, "in the middle");
    WriteFile(root / "inline", "fits in its inode");
    WriteFile(root / "empty", "");
    WriteFile(root / "n\xff\xfe \n*", "an odd name");
    WritePattern(root / "shared", 3, 3 * kMiB);
    MustExecute({"cp", "--reflink=auto", root / "shared", root / "reflinked"});
    File(root / "reflinked", O_WRONLY).WriteAt(kMiB, "apart");
    create_directories(root / "sub/dir");
    for (const char* name : {"sub/link", "sub/dir/link"})
      create_hard_link(root / "shared", root / name);
    create_symlink(std::string(1000, 'x'), root / "long link");
    MUST(mknod((root / "fifo").c_str(), S_IFIFO | 0640, 0));
    MUST(mknod((root / "socket").c_str(), S_IFSOCK | 0600, 0));
    MUST(mknod((root / "device").c_str(), S_IFCHR | 0600, makedev(300, 70000)));
    MUST(chown((root / "large").c_str(), 100'000, 200'000));
    MUST(chmod((root / "large").c_str(), 06751));
    MustExecute(
        {"touch", "-d", "1960-01-02 03:04:05.678901234", root / "empty"});
    MustExecute({"setfacl", "-m", "u:12:rx,d:g:34:rwx", root / "sub"});
    ASSERT_EQ(
        SetXattr(root / "sparse", "user.binary", std::string("\0\1\2", 3)), 0);
    ASSERT_EQ(SetXattr(root / "long link", "trusted.note", "on a link"), 0);
  }

  // Changes the adopted data in every way, and then uses all the space there
  // is.
  static void WriteAllOver(const Path& a, const Path& b) {
    const File large(a / "large", O_RDWR);
    std::string expected(Pattern(1, 0, kLarge).view());
    const auto put = [&](const File& file, uint64_t offset,
                         std::string_view bytes) {
      file.WriteAt(offset, bytes);
      expected.replace(offset, bytes.size(), bytes);
    };
    put(large, 100, "through the cache");
    put(File(b / "large", O_WRONLY | O_DIRECT), 20 * kMiB,
        Pattern(4, 0, kMiB).view());
    put(File(b / "large", O_WRONLY | O_DIRECT), 22 * kMiB,
        Pattern(4, 0, 512).view());
    const File direct[] = {File(a / "large", O_WRONLY | O_DIRECT),
                           File(b / "large", O_WRONLY | O_DIRECT)};
    for (uint64_t i = 0; i < 32; i++)
      put(direct[i % 2], (30 * kMiB) + (i * kBlockBytes),
          Pattern(i, 0, kBlockBytes).view());
    Mapping(large, kLarge, PROT_WRITE).word(40 * kMiB) = 0;
    expected.replace(40 * kMiB, 8, 8, 0);
    for (const int mode :
         {FALLOC_FL_ZERO_RANGE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE}) {
      const uint64_t at = (mode == FALLOC_FL_ZERO_RANGE ? 42 : 44) * kMiB;
      MUST(fallocate(large.fd(), mode, at + 1, kMiB));
      expected.replace(at + 1, kMiB, kMiB, 0);
      put(large, at + (64 * kKiB), "into that");
    }
    large.Sync();
    for (const uint64_t size : {kLarge - 5000, kLarge})
      MUST(ftruncate(large.fd(), size));
    expected.replace(kLarge - 5000, 5000, 5000, 0);
    EXPECT_EQ(Digest(ReadFile(b / "large")), Digest(expected));

    File(b / "preallocated", O_WRONLY).WriteAt(0, "at last");
    File(b / "shared", O_WRONLY).WriteAt(0, "mine");
    EXPECT_EQ(File(a / "reflinked", O_RDONLY).ReadAt(0, 8),
              Pattern(3, 0, 8).view());
    remove_all(a / "include/linux");
    remove(b / "sparse");
    const File filler(a / "filler", O_WRONLY | O_CREAT);
    const Buffer bytes = Pattern(5, 0, kMiB);
    while (write(filler.fd(), bytes.data(), bytes.size()) > 0) {
    }
    EXPECT_EQ(errno, ENOSPC);
    filler.Sync();
    EXPECT_EQ(Digest(ReadFile(b / "large")), Digest(expected));
  }
};

class AdoptEachTest : public AdoptTest,
                      public ::testing::WithParamInterface<Argv> {};

INSTANTIATE_TEST_SUITE_P(Kinds, AdoptEachTest,
                         ::testing::Values(Argv{"mkfs.xfs", "-q", "-m",
                                                "reflink=1"},
                                           Argv{"mkfs.ext4", "-q", "-b", "4096",
                                                "-O", "inline_data"}));

TEST_P(AdoptEachTest, EverythingIsKeptAndARollbackUndoesAllThatFollowed) {
  LimitTime(6min);
  const uint64_t headers_kib =
      std::stoull(MustExecute({"du", "-sk", "/usr/include"}));
  const Path source = MakeSource(
      GetParam(), RoundUp((headers_kib * kKiB * 5 / 4) + (400 * kMiB), kMiB));
  MustExecute({"cp", "-a", "/usr/include", source});
  AddOddities(source);
  const Path reference = KeepReference(source);

  const Runs runs = DataRuns(File(reference / "sparse", O_RDONLY));
  ASSERT_EQ(runs.size(), 200);
  const Json plan = Json::parse(Adopt({"--dry-run", "--json"}).out);
  EXPECT_TRUE(Exits(0, Execute({"cmp", disk_, Scratch("reference.img")})));
  EXPECT_LT(plan.at("needed_bytes"), plan.at("free_bytes"));
  EXPECT_LT(plan.at("copied_bytes"), 24 * kMiB);
  EXPECT_GT(plan.at("kept_bytes"), headers_kib * kKiB * 3 / 4);
  ASSERT_TRUE(Exits(0, Adopt({"--name", "test"})));

  const Path a = Mount("a", "noatime");
  const Path b = Mount("b", "noatime");
  for (const Path& mount : {a, b}) {
    EXPECT_EQ(Differences(reference, mount), "");
    for (const char* name : {"empty", "large", "sub"}) {
      const struct stat old = Stat(reference / name);
      const struct stat now = Stat(mount / name);
      EXPECT_EQ(std::tuple(Nanos(now.st_atim), Nanos(now.st_mtim),
                           Nanos(now.st_ctim)),
                std::tuple(Nanos(old.st_atim), Nanos(old.st_mtim),
                           Nanos(old.st_ctim)));
    }
    EXPECT_EQ(DataRuns(File(mount / "sparse", O_RDONLY)), runs);
    EXPECT_EQ(Stat(mount / "device").st_rdev, makedev(300, 70000));
    EXPECT_EQ(Stat(mount / "shared").st_nlink, 3);
  }
  WriteAllOver(a, b);
  EXPECT_THAT(Adopt({"--rollback", "--force"}).err, HasSubstr("in use"));
  EXPECT_THAT(Execute({"covey", "snapshot", "create", a, "early"}).err,
              HasSubstr("--commit"));
  EXPECT_THAT(
      Execute({"covey", "grow", a, MakeImage("more.img", 256 * kMiB)}).err,
      HasSubstr("--commit"));
  EXPECT_TRUE(UnmountsClean());

  EXPECT_THAT(Adopt({"--rollback"}).err, HasSubstr("add --force"));
  ASSERT_TRUE(Exits(0, Adopt({"--rollback", "--force"})));
  EXPECT_EQ(File(disk_, O_RDONLY).ReadAt(0, kBlockBytes),
            File(Scratch("reference.img"), O_RDONLY).ReadAt(0, kBlockBytes));
  ExpectOriginal(reference);
}

TEST_P(AdoptEachTest, ACommitFreesWhatTheOriginalHeldAndLeavesAnOrdinaryDisk) {
  const Path source = MakeSource(GetParam(), 400 * kMiB);
  AddOddities(source);
  const Path reference = KeepReference(source);
  const LoopDevice device(disk_);
  disk_ = device.path();
  ASSERT_TRUE(Exits(0, Adopt()));
  EXPECT_THAT(Adopt().err, HasSubstr("adopted already"));
  Path a = Mount("a");
  const uint64_t free = FreeBytes(a);
  remove(a / "large");
  EXPECT_LT(FreeBytes(a), free + (24 * kMiB));
  EXPECT_THAT(Adopt({"--commit"}).err, HasSubstr("in use"));
  UnmountAll();

  ASSERT_TRUE(Exits(0, Adopt({"--commit"})));
  EXPECT_THAT(Adopt({"--rollback", "--force"}).err,
              HasSubstr("no adoption under way"));
  EXPECT_EQ(Execute({"blkid", "-p", disk_}).out, "");
  File(disk_, O_WRONLY | O_SYNC)
      .WriteAt(0,
               Buffer::Zeroed(kBlockBytes).view());  // It has a second label.
  a = Mount("a");
  EXPECT_GT(FreeBytes(a), free + kLarge);
  MustExecute({"covey", "snapshot", "create", a, "first"});
  MustExecute(
      {"covey", "volume", "attach", a, MakeImage("leg.img", 512 * kMiB)});
  MustExecute({"cp", "-a", reference / "large", a});
  WritePattern(a / "more", 6, FreeBytes(a) - (8 * kMiB)).Sync();
  remove(a / "more");
  MustExecute({"touch", "-r", reference, a});
  EXPECT_EQ(Differences(reference, Mount("b")), "");
  EXPECT_TRUE(UnmountsClean());
}

// Each step is killed at each of its flushes in turn. Those that decide are of
// one sector and are flushed, so no power cut leaves any other state.
TEST_P(AdoptEachTest, ACrashAtAnyFlushLeavesOneOfTheTwoWhole) {
  LimitTime(10min);
  const Path source = MakeSource(GetParam(), 300 * kMiB);
  WritePattern(source / "file", 7, kMiB);
  create_directory(source / "directory");
  const Path reference = KeepReference(source);
  const Path shim = std::filesystem::read_symlink("/proc/self/exe")
                        .replace_filename("die_at_flush.so");
  std::map<std::string, int> outcomes;
  for (const Argv& step :
       {Argv{}, Argv{"--rollback", "--force"}, Argv{"--commit"}}) {
    for (int flush = 1; !HasFailure(); flush++) {
      SCOPED_TRACE(
          absl::StrCat(step.empty() ? "adopt" : step[0], " at ", flush));
      const bool was_adopted =
          Execute({"covey", "status", disk_}).exit_code == 0;
      if (was_adopted == step.empty())
        ASSERT_TRUE(Exits(
            0, Adopt(was_adopted ? Argv{"--rollback", "--force"} : Argv{})));
      if (step == Argv{"--commit"})
        MustExecute({"cp", "--sparse=always", disk_, Scratch("before.img")});
      Argv command = {"env",
                      "LD_PRELOAD=" + shim.string(),
                      "ASAN_OPTIONS=verify_asan_link_order=0",
                      absl::StrCat("COVEY_DIE_AT_FLUSH=", flush),
                      "covey",
                      "adopt",
                      disk_};
      command.insert(command.end(), step.begin(), step.end());
      if (Execute(command).exit_code == 0) break;

      const bool adopted = Execute({"covey", "status", disk_}).exit_code == 0;
      outcomes[absl::StrCat(step.empty() ? "" : step[0],
                            adopted ? " covey" : " original")]++;
      if (adopted) {
        EXPECT_EQ(Differences(reference, Mount("a")), "");
        UnmountAll();
      } else {
        ExpectOriginal(reference);
      }
      if (step == Argv{"--commit"}) {
        Adopt(step);
        EXPECT_THAT(Adopt(step).err, HasSubstr("no adoption under way"));
        EXPECT_EQ(Differences(reference, Mount("a")), "");
        EXPECT_TRUE(UnmountsClean());
        MustExecute({"cp", "--sparse=always", Scratch("before.img"), disk_});
      }
    }
  }
  for (const char* seen : {" original", " covey", "--rollback covey",
                           "--rollback original", "--commit covey"}) {
    EXPECT_GT(outcomes[seen], 0) << seen;
  }
}

// As if it were on another host, where nothing shows that it is only paused.
TEST_F(AdoptTest, ANodeThatSleepsThroughARollbackWritesNothingMore) {
  MustExecute({"umount", MakeSource({"mkfs.ext4", "-q"}, 256 * kMiB)});
  const std::string original = File(disk_, O_RDONLY).ReadAt(0, kBlockBytes);
  ASSERT_TRUE(Exits(0, Adopt()));
  MustExecute({"covey", "config", "set", disk_, "heartbeat_timeout", "1s"});
  const Path a = Mount("a");
  MustExecute({"covey", "hsm", "enable", a, "--external"});
  EXPECT_THAT(
      Execute({"covey", "hsm", "policy", a, "--release-above", "1%"}).err,
      HasSubstr("--commit"));
  Daemon("a").Signal(SIGSTOP);
  ASSERT_FALSE(Daemon("a").EndsWithin(1500ms));  // Its lease ends.
  File(disk_, O_WRONLY | O_SYNC).WriteAt(0, original);
  const size_t before = Fingerprint(disk_);
  Daemon("a").Signal(SIGCONT);
  EXPECT_TRUE(Eventually([&] {
    return Execute({"grep", "-rq", "rolled back meanwhile", Scratch("run")})
               .exit_code == 0;
  }));

  const Process writer({"dd", "if=/dev/zero", "count=1", "conv=fsync",
                        "of=" + (a / "late").string()});
  EXPECT_FALSE(ProcessHandle(writer.pid()).EndsWithin(1s));
  EXPECT_EQ(Fingerprint(disk_), before);
  CrashAll();
}

TEST_P(AdoptEachTest, ASecondAttemptLeavesAnAdoptedDiskThatCannotBeOpened) {
  MustExecute({"umount", MakeSource(GetParam(), 300 * kMiB)});
  resize_file(Path(disk_), 400 * kMiB);
  ASSERT_TRUE(Exits(0, Adopt()));
  const std::string label = File(disk_, O_RDONLY).ReadAt(0, kBlockBytes);
  resize_file(Path(disk_), 350 * kMiB);
  EXPECT_TRUE(Exits(1, Adopt()));
  EXPECT_EQ(File(disk_, O_RDONLY).ReadAt(0, kBlockBytes), label);
}

TEST_F(AdoptTest, ASecondAttemptKeepsTheBootSectorOfExt4) {
  MustExecute({"umount", MakeSource({"mkfs.ext4", "-q"}, 256 * kMiB)});
  const File disk(disk_, O_RDWR | O_SYNC);
  disk.WriteAt(0, "boot code");
  const std::string original = disk.ReadAt(0, kBlockBytes);
  ASSERT_TRUE(Exits(0, Adopt()));
  disk.WriteAt(512, original.substr(512));  // As if it had got no further.
  ASSERT_TRUE(Exits(0, Adopt()));
  ASSERT_TRUE(Exits(0, Adopt({"--rollback", "--force"})));
  EXPECT_EQ(disk.ReadAt(0, kBlockBytes), original);
}

TEST_F(AdoptTest, BlocksThatAreSmallerThanOursAreCopiedWhereTheyDoNotLineUp) {
  const Path source = MakeSource({"mkfs.ext4", "-q", "-b", "1024"}, 300 * kMiB);
  AddOddities(source);
  MustExecute({"cp", "-a", "/usr/include/linux", source});
  const Path reference = KeepReference(source);
  ASSERT_TRUE(Exits(0, Adopt()));
  EXPECT_EQ(Differences(reference, Mount("a")), "");
  for (const char* name : {"large", "shared", "linux/fs.h"})
    File(Scratch("a") / name, O_WRONLY | O_APPEND)
        .Write(std::string(5000, 'x'));
  EXPECT_TRUE(UnmountsClean());
  ASSERT_TRUE(Exits(0, Adopt({"--rollback", "--force"})));
  ExpectOriginal(reference);
}

TEST_P(AdoptEachTest, OneThatIsMountedDirtyOrTooFullIsRefused) {
  const Path source = MakeSource(GetParam(), 300 * kMiB);
  WritePattern(source / "file", 8, kMiB).Sync();
  EXPECT_THAT(Adopt().err, HasSubstr("mounted"));
  constexpr uint32_t kKeepLog = 1;
  MUST(ioctl(File(source, O_RDONLY).fd(), _IOR('X', 125, uint32_t),
             &kKeepLog));  // Shuts it down.
  MustExecute({"umount", source});
  EXPECT_THAT(Refusal(), HasSubstr("was not unmounted cleanly"));

  MountSource(disk_, "source", "loop");
  MUST(fallocate(File(source / "filler", O_WRONLY | O_CREAT).fd(), 0, 0,
                 FreeBytes(source) - (20 * kMiB)));
  MustExecute({"umount", source});
  for (const Argv& how : {Argv{"--dry-run"}, Argv{}})
    EXPECT_THAT(Refusal(how), HasSubstr("is too full"));
  resize_file(disk_, 400 * kMiB);
  ASSERT_TRUE(Exits(0, Adopt()));
  EXPECT_TRUE(HasPattern(Mount("a") / "file", 8, kMiB));
}

TEST_F(AdoptTest, OneThatIsEncryptedOrOfAnotherKindIsRefused) {
  MustExecute(
      {"umount", MakeSource({"mkfs.ext4", "-q", "-O", "encrypt"}, 256 * kMiB)});
  // This kernel may not be able to make such a directory itself.
  MustExecute({"debugfs", "-w", "-f", "-", disk_},
              "mkdir secret\nset_inode_field secret flags 0x80800\n");
  EXPECT_THAT(Refusal(), HasSubstr("/secret: it is encrypted"));

  MustExecute({"sfdisk", "-q", "--wipe", "never", disk_}, "label: dos\n,\n");
  EXPECT_THAT(Refusal(), HasSubstr("name the partition"));

  disk_ = MakeImage("other.img", 256 * kMiB);
  EXPECT_THAT(Refusal(), HasSubstr("has no filesystem"));
  File(disk_, O_WRONLY).WriteAt(0, std::string("LUKS\xba\xbe\0\1", 8));
  EXPECT_THAT(Refusal(), HasSubstr("is encrypted"));
  Format(256 * kMiB);
  EXPECT_THAT(Refusal(), HasSubstr("Covey disk already"));
  EXPECT_THAT(Refusal({"--rollback", "--force"}),
              HasSubstr("no adoption under way"));
  EXPECT_TRUE(Exits(2, Adopt({"--commit", "--rollback"})));
}

TEST_F(AdoptTest, ReflinksThatWouldNotFitAreCounted) {
  const Path source =
      MakeSource({"mkfs.xfs", "-q", "-m", "reflink=1"}, 400 * kMiB);
  WritePattern(source / "0", 9, 100 * kMiB);
  for (const char* name : {"1", "2"})
    MustExecute({"cp", "--reflink", source / "0", source / name});
  MustExecute({"umount", source});
  EXPECT_THAT(Refusal({"--dry-run"}),
              HasSubstr("is for data that must be copied"));
}

}  // namespace
}  // namespace covey::testing
