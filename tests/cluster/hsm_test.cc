// Hierarchical storage, as programs and administrators meet it.
#include <sys/mman.h>
#include <sys/mount.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/child.h"
#include "tests/cluster/harness/inspect.h"
#include "tests/cluster/harness/tiered_cluster.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;

class HsmTest : public TieredTest {
 protected:
  int64_t Events() { return CounterAt(a_, "hsm_events"); }
  static int ErrnoOfRead(const Path& path) {
    char byte = 0;
    return ErrnoAfter(read(File(path, O_RDONLY).fd(), &byte, 1));
  }
};

auto TimesOf(const Path& path) {
  const struct stat about = Stat(path);
  return std::tuple(Nanos(about.st_atim), Nanos(about.st_mtim),
                    Nanos(about.st_ctim));
}

TEST_F(HsmTest, AnOfflineFileKeepsAllButItsSpaceAndLookingAtItRecallsNothing) {
  constexpr uint64_t kSize = (64 * kMiB) + 8;
  create_directories(b_ / "tree/deep");
  const Path name = "tree/deep/a <b> \"c\"";
  WritePattern(b_ / name, 1, kSize);  // Not synced.
  WriteFile(b_ / "tree/empty", "");
  create_symlink("deep", b_ / "tree/link");
  MUST(chown((b_ / name).c_str(), 12, 34));
  ASSERT_EQ(SetXattr(b_ / name, "user.note", "kept"), 0);
  const auto before = std::tuple(Describe(Stat(c_ / name)), TimesOf(c_ / name),
                                 Xattrs(c_ / name));
  const uint64_t free = FreeBytes(a_);
  EXPECT_EQ(StateOf(a_ / name), "online");

  MustHsm("archive", {c_ / "tree"});
  EXPECT_EQ(Json::parse(MustHsm("state", {a_ / "tree", "--json"})),
            Json::array({{{"path", a_ / name}, {"state", "dual"}},
                         {{"path", a_ / "tree/empty"}, {"state", "dual"}}}));
  EXPECT_THAT(Copies(), SizeIs(2));
  for (const Path& copy : Copies()) {
    EXPECT_THAT(copy.filename().string(),
                ::testing::MatchesRegex("[0-9a-f]{32}"));
    EXPECT_EQ(Permissions(copy), 0400);
  }
  MustHsm("release", {c_ / "tree"});
  EXPECT_GE(FreeBytes(a_), free + (60 * kMiB));
  for (const Path& mount : {a_, b_, c_}) {
    MustExecute({"ls", "-lR", mount});
    MustExecute({"find", mount, "-size", "+1", "-ls"});
    EXPECT_THAT(MustExecute({"du", "-sk", mount / "tree"}),
                ::testing::StartsWith("0\t"));
    EXPECT_EQ(std::tuple(Describe(Stat(mount / name)), TimesOf(mount / name),
                         Xattrs(mount / name)),
              before);
    EXPECT_EQ(StateOf(mount / name), "offline");
  }
  EXPECT_EQ(Events(), 0);

  MustHsm("recall", {b_ / "tree"});
  EXPECT_EQ(StateOf(c_ / name), "dual");
  EXPECT_EQ(TimesOf(c_ / name), std::get<1>(before));
  EXPECT_TRUE(HasPattern(c_ / name, 1, kSize));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(HsmTest, EveryWayOfUsingTheDataRecallsIt) {
  const std::string text(Pattern(1, 0, kMiB).view());
  const Path file = c_ / "file";
  const auto recalls = [&](const char* state,
                           const std::function<void()>& use) {
    WriteFile(b_ / "file", text);
    MustHsm("release", {b_ / "file"});
    use();
    EXPECT_EQ(StateOf(a_ / "file"), state);
    return ReadFile(a_ / "file");
  };
  recalls("dual", [&] {
    EXPECT_EQ(File(file, O_RDONLY).ReadAt(8, 8), text.substr(8, 8));
  });
  recalls("dual", [&] {
    const Buffer block = Buffer::Zeroed(kBlockBytes);
    MUST(pread(File(file, O_RDONLY | O_DIRECT).fd(), block.data(), block.size(),
               0));
    EXPECT_EQ(block.view(), text.substr(0, kBlockBytes));
  });
  recalls("dual", [&] {
    const File open(file, O_RDONLY);
    EXPECT_EQ(Mapping(open, kMiB, PROT_READ).word(8192),
              *reinterpret_cast<const int64_t*>(&text[8192]));
  });
  recalls("dual", [&] {
    MustExecute({"cp", "--sparse=always", file, Scratch("copy")});
    EXPECT_EQ(Digest(ReadFile(Scratch("copy"))), Digest(text));
  });
  recalls("dual", [&] {
    MustExecute(
        {"tar", "--sparse", "-cf", Scratch("all.tar"), "-C", c_, "file"});
    EXPECT_EQ(Digest(MustExecute({"tar", "-xOf", Scratch("all.tar")})),
              Digest(text));
  });

  const auto with = [&](size_t offset, const std::string& bytes) {
    return Digest(std::string(text).replace(offset, bytes.size(), bytes));
  };
  for (const int flags : {O_WRONLY, O_RDWR}) {
    EXPECT_EQ(
        Digest(recalls("online", [&] { File(file, flags).WriteAt(5, "new"); })),
        with(5, "new"));
  }
  EXPECT_EQ(
      Digest(recalls("online",
                     [&] { File(file, O_WRONLY | O_APPEND).Write("end"); })),
      Digest(text + "end"));
  EXPECT_EQ(Digest(recalls("online",
                           [&] {
                             File(file, O_WRONLY | O_DIRECT)
                                 .WriteAt(0,
                                          Buffer::Zeroed(kBlockBytes).view());
                           })),
            with(0, std::string(kBlockBytes, 0)));
  EXPECT_EQ(
      Digest(recalls(
          "online",
          [&] { Mapping(File(file, O_RDWR), kMiB, PROT_WRITE).word(16) = 0; })),
      with(16, std::string(8, 0)));
  EXPECT_EQ(
      Digest(recalls("online",
                     [&] {
                       MUST(fallocate(
                           File(file, O_RDWR).fd(),
                           FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1, 2));
                     })),
      with(1, std::string(2, 0)));
  EXPECT_EQ(recalls("online", [&] { resize_file(file, 10); }),
            text.substr(0, 10));

  copy_file("/bin/echo", b_ / "echo");
  MustHsm("release", {b_ / "echo"});
  EXPECT_EQ(MustExecute({c_ / "echo", "back"}), "back\n");
  EXPECT_EQ(StateOf(a_ / "echo"), "dual");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(HsmTest, HolesTakeNoSpaceInTheArchiveAndComeBack) {
  const File file(b_ / "sparse", O_RDWR | O_CREAT);
  for (const uint64_t at : {kMiB, 5 * kGiB})
    file.WriteAt(at, Pattern(2, at, 2 * kBlockBytes).view());
  MUST(ftruncate(file.fd(), 6 * kGiB));
  const Runs runs = DataRuns(file);
  MustHsm("release", {a_ / "sparse"});
  EXPECT_LT(file_size(OnlyCopy()), 20 * kKiB);
  const File again(c_ / "sparse", O_RDONLY);
  EXPECT_EQ(DataRuns(again), runs);
  EXPECT_EQ(again.ReadAt(5 * kGiB, 64), Pattern(2, 5 * kGiB, 64).view());
  EXPECT_EQ(again.Stat().st_blocks, 32);
}

TEST_F(HsmTest, ManyReadersOnAllNodesMakeOneEventAndOneRecall) {
  constexpr uint64_t kSize = 64 * kMiB;
  MakeOffline(b_ / "file", 3, kSize);
  const std::vector<Path> mounts = {a_, b_, c_};
  InParallel(12, [&](int i) {
    EXPECT_TRUE(HasPattern(mounts[i % 3] / "file", 3, kSize));
  });
  EXPECT_EQ(Events(), 1);
  EXPECT_EQ(CounterAt(a_, "hsm_recalled_bytes"), kSize);
}

TEST_F(HsmTest, AFileWithNoMaskCostsNothingExtra) {
  const File file = WritePattern(b_ / "plain", 4, kMiB);
  file.Sync();
  ASSERT_TRUE(HasPattern(b_ / "plain", 4, kMiB));
  const int64_t requests = CounterAt(b_, "token_requests");
  // It does not even need an HSM to be there.
  const ProcessHandle manager(ManagerOf(a_, "a"));
  manager.Signal(SIGSTOP);
  for (uint64_t at = 0; at < kMiB; at += kBlockBytes)
    file.WriteAt(at, Pattern(5, at, kBlockBytes).view());
  EXPECT_EQ(CounterAt(b_, "token_requests"), requests);
  EXPECT_TRUE(HasPattern(c_ / "plain", 5, kMiB));
  resize_file(a_ / "plain", 1);
  manager.Signal(SIGCONT);
  EXPECT_EQ(Events(), 0);
}

TEST_F(HsmTest, AChangeMakesTheCopyStaleAndThenItGoes) {
  WritePattern(b_ / "file", 6, kMiB);
  const File file(b_ / "file", O_RDWR);
  const Mapping mapping(file, kMiB, PROT_WRITE);
  const std::function<void()> changes[] = {
      [&] { File(c_ / "file", O_WRONLY).WriteAt(0, "changed"); },
      [&] {
        mapping.word(64) = mapping.word(64) + 1;
      },  // It was mapped before.
      [&] { resize_file(a_ / "file", kMiB + 1); }};
  for (const auto& change : changes) {
    MustHsm("archive", {a_ / "file"});
    const Path copy = OnlyCopy();
    change();
    EXPECT_EQ(StateOf(c_ / "file"), "online");
    EXPECT_TRUE(Eventually([&] { return !exists(copy); }));
  }
  const std::string latest = Digest(ReadFile(a_ / "file"));
  MustHsm("release", {a_ / "file"});
  EXPECT_EQ(Digest(ReadFile(c_ / "file")), latest);
}

TEST_F(HsmTest, EmptyingOrRemovingAnOfflineFileRecallsNothing) {
  MakeOffline(b_ / "replaced", 7, kMiB);
  MakeOffline(b_ / "removed", 8, kMiB);
  MakeOffline(b_ / "open", 9, kMiB);
  WriteFile(c_ / "replaced", "new");
  File held(c_ / "open", O_RDONLY);
  remove(a_ / "removed");
  remove(a_ / "open");
  EXPECT_EQ(ReadFile(a_ / "replaced"), "new");
  EXPECT_EQ(StateOf(b_ / "replaced"), "online");
  EXPECT_EQ(CounterAt(a_, "hsm_recalled_bytes"), 0);
  AwaitSweep(a_);
  EXPECT_THAT(Copies(), SizeIs(1));
  EXPECT_TRUE(HasPattern(held, 9, kMiB));
  held.Close();
  EXPECT_TRUE(Eventually([&] { return Copies().empty(); }));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(HsmTest, AMissingOrDamagedCopyGivesEioAndIsNamed) {
  constexpr uint64_t kSize = 16 * kMiB;
  MakeOffline(b_ / "file", 10, kSize);
  const Path copy = OnlyCopy();
  const std::string whole = ReadFile(copy);
  const std::pair<const char*, std::function<void()>> harms[] = {
      {"No such file", [&] { remove(copy); }},
      {"fails its checksum",
       [&] { File(copy, O_WRONLY).WriteAt(kSize - 100, "rot"); }},
      {"index is damaged", [&] { resize_file(copy, kSize / 2); }}};
  for (const auto& [why, harm] : harms) {
    harm();
    EXPECT_EQ(ErrnoOfRead(c_ / "file"), EIO);
    EXPECT_EQ(ErrnoAfter(write(File(b_ / "file", O_WRONLY).fd(), "x", 1)), EIO);
    EXPECT_THAT(Hsm("recall", {b_ / "file"}).err,
                AllOf(HasSubstr(copy.string()), HasSubstr(why)));
    EXPECT_THAT(LogOf("a"), AllOf(HasSubstr(copy.string()), HasSubstr(why)));
    EXPECT_EQ(StateOf(c_ / "file"), "offline");
    EXPECT_EQ(Stat(a_ / "file").st_blocks, 0);
    WriteFile(copy, whole);
  }
  EXPECT_TRUE(HasPattern(c_ / "file", 10, kSize));

  // Nor is a file released on the strength of such a copy.
  File(copy, O_WRONLY).WriteAt(0, "rot");
  const Outcome refused = Hsm("release", {b_ / "file"});
  EXPECT_TRUE(Exits(1, refused));
  EXPECT_THAT(refused.err, HasSubstr(copy.string()));
  EXPECT_EQ(StateOf(c_ / "file"), "online");
  EXPECT_TRUE(HasPattern(a_ / "file", 10, kSize));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(HsmTest, ATierThatIsFullOrNotMountedLosesNothing) {
  WritePattern(b_ / "file", 11, 8 * kMiB);
  const Path folder = *std::filesystem::directory_iterator(archive_);
  MUST(mount("none", folder.c_str(), "tmpfs", 0, "size=1m"));
  EXPECT_THAT(Hsm("release", {b_ / "file"}).err, HasSubstr("is not mounted"));
  WriteFile(folder / "README", "");
  EXPECT_THAT(Hsm("release", {b_ / "file"}).err, HasSubstr("No space left"));
  EXPECT_THAT(Copies(), IsEmpty());
  EXPECT_EQ(StateOf(c_ / "file"), "online");
  EXPECT_TRUE(HasPattern(c_ / "file", 11, 8 * kMiB));
}

TEST_F(HsmTest, AProgramThatWaitsCanBeInterrupted) {
  MakeOffline(b_ / "file", 12, kMiB);
  const ProcessHandle manager(ManagerOf(a_, "a"));
  manager.Signal(SIGSTOP);
  const Path file = c_ / "file";
  const Argv programs[] = {
      {"cat", file},
      {"dd", "iflag=direct", "if=" + file.string()},
      {"dd", "conv=notrunc", "if=/dev/zero", "count=1", "of=" + file.string()},
      {"truncate", "-s", "0", file}};
  int signal = SIGINT;
  for (const Argv& words : programs) {
    Process program(words);
    const ProcessHandle handle(program.pid());
    ASSERT_FALSE(handle.EndsWithin(300ms)) << words[0];
    handle.Signal(std::exchange(signal, SIGTERM));
    ASSERT_TRUE(handle.EndsWithin(20s)) << words[0];
    EXPECT_GT(program.Wait().exit_code, 128);
  }
  Unmount(c_);
  manager.Signal(SIGCONT);
  EXPECT_TRUE(HasPattern(a_ / "file", 12, kMiB));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(HsmTest, ThePolicyArchivesByAgeAndReleasesTheLeastRecentlyUsed) {
  const auto age = [&](const char* name, const char* date) {
    MustExecute({"touch", "-d", date, b_ / name});
  };
  for (const char* name : {"oldest", "old", "new"})
    WritePattern(b_ / name, name[2], 100 * kMiB).Sync();
  age("oldest", "3 days ago");
  age("old", "2 days ago");
  MustHsm("policy", {c_, "--archive-after", "1d"});
  EXPECT_TRUE(Eventually([&] {
    return StateOf(a_ / "old") == "dual" && StateOf(a_ / "oldest") == "dual";
  }));
  EXPECT_EQ(StateOf(a_ / "new"), "online");

  MustHsm("policy", {c_, "--release-above", "30%", "--release-until", "280M"});
  EXPECT_TRUE(Eventually([&] { return StateOf(a_ / "oldest") == "offline"; }));
  AwaitSweep(a_);
  EXPECT_EQ(StateOf(a_ / "old"), "dual");
  EXPECT_EQ(StateOf(a_ / "new"), "online");

  MustHsm("policy", {c_, "--archive-after", "1s", "--release-above", "never"});
  WriteFile(c_ / "fresh", "fresh");
  EXPECT_TRUE(Eventually([&] {
    return StateOf(a_ / "new") == "dual" && StateOf(a_ / "fresh") == "dual";
  }));
  const Json policy = Json::parse(MustHsm("policy", {disk_, "--json"}));
  EXPECT_EQ(policy.at("archive_after_ms"), 1000);
  EXPECT_EQ(policy.at("release_above_bytes"), nullptr);
  EXPECT_TRUE(HasPattern(c_ / "oldest", 'd', 100 * kMiB));
}

TEST_F(HsmTest, ACopyStaysForASnapshotWhichCanReadItAndBeRestored) {
  constexpr uint64_t kSize = (3 * kMiB) + 24;
  const auto snapshot = [&](Argv words) {
    words.insert(words.begin() + 1, disk_);
    words.insert(words.begin(), {"covey", "snapshot"});
    MustExecute(words);
  };
  snapshot({"create", "older"});
  MakeOffline(b_ / "file", 13, kSize);
  const Path copy = OnlyCopy();
  snapshot({"create", "frozen"});
  snapshot({"create", "trial", "--writable"});
  remove(b_ / "file");
  WriteFile(b_ / "other", "other");
  MustHsm("archive", {b_ / "other"});
  remove(b_ / "other");
  AwaitSweep(a_);
  EXPECT_EQ(OnlyCopy(), copy);

  const Path frozen = Mount("b", "snapshot=frozen", "frozen");
  EXPECT_TRUE(HasPattern(frozen / "file", 13, kSize));
  EXPECT_EQ(StateOf(frozen / "file"), "offline");
  EXPECT_THAT(Hsm("recall", {frozen}).err, HasSubstr("in a snapshot"));
  const Path trial = Mount("c", "snapshot=trial", "trial");
  File(trial / "file", O_WRONLY | O_APPEND).Write(Pattern(13, kSize, 8).view());
  EXPECT_EQ(StateOf(trial / "file"), "online");
  EXPECT_TRUE(HasPattern(trial / "file", 13, kSize + 8));

  // The server stays, and its agent is no mount.
  const Process server({"covey", "serve", disk_, "-o", "node=s"});
  ASSERT_TRUE(Eventually([&] { return StableNodesAt(disk_).contains("s"); }));
  UnmountAll();
  snapshot({"restore", "frozen", "--force"});
  const Path a = Mount("a");
  snapshot({"delete", "frozen"});
  AwaitSweep(a);
  EXPECT_TRUE(HasPattern(a / "file", 13, kSize));
  remove(a / "file");
  AwaitSweep(a);
  EXPECT_TRUE(exists(copy));
  snapshot({"delete", "trial"});
  EXPECT_TRUE(Eventually([&] { return !exists(copy); }));
}

class HsmCloneTest : public HsmTest {
 protected:
  struct Twins {
    Path inherited;  // The copy of "file", which is offline in both.
    Path original;
    Path clone;
  };

  Twins CloneWithAnOfflineFile() {
    MakeOffline(b_ / "file", 14, kMiB);
    const Path inherited = OnlyCopy();
    UnmountAll();
    MustExecute({"cp", "--sparse=always", disk_, Scratch("clone.img")});
    const Path a = Mount("a");
    MustExecute(
        {"covey", "disk", "add", a, Scratch("clone.img"), "--name", "twin"});
    return {inherited, a, Mount("b", "fs=twin", "twin")};
  }
};

TEST_F(HsmCloneTest, ACloneRecallsWhatItHasInheritedAndNeverDeletesIt) {
  const auto [inherited, a, twin] = CloneWithAnOfflineFile();
  EXPECT_TRUE(HasPattern(twin / "file", 14, kMiB));
  MustHsm("release", {twin / "file"});  // On the strength of a copy of its own.
  EXPECT_THAT(Copies(), SizeIs(2));
  remove(twin / "file");
  AwaitSweep(twin);
  EXPECT_EQ(OnlyCopy(), inherited);
  EXPECT_TRUE(HasPattern(a / "file", 14, kMiB));
}

TEST_F(HsmCloneTest, TheOriginalKeepsACopyForAsLongAsItsCloneNeedsIt) {
  const auto [inherited, a, twin] = CloneWithAnOfflineFile();
  AwaitSweep(twin);
  remove(a / "file");
  AwaitSweep(a);
  EXPECT_TRUE(HasPattern(twin / "file", 14, kMiB));
  remove(twin / "file");
  AwaitSweep(twin);
  AwaitSweep(a);
  EXPECT_FALSE(exists(inherited));
}

TEST_F(HsmTest, LookingAtAFileThatIsOpenForWritingRecallsNothing) {
  WriteFile(b_ / "file", "text");
  const File idle(c_ / "file", O_RDWR);
  File(b_ / "file", O_WRONLY | O_APPEND).Write(" and more");
  MustHsm("release", {b_ / "file"});
  EXPECT_EQ(Stat(c_ / "file").st_size, 13);
  EXPECT_EQ(StateOf(a_ / "file"), "offline");
  EXPECT_EQ(Events(), 0);
}

TEST_F(HsmTest, AReadOfASnapshotThatWaitsForTheTierCanBeInterrupted) {
  MakeOffline(b_ / "file", 16, kMiB);
  MustExecute({"covey", "snapshot", "create", a_, "frozen"});
  const Path frozen = Mount("b", "snapshot=frozen", "frozen");
  const Path copy = OnlyCopy();
  remove(copy);
  MUST(mkfifo(copy.c_str(), 0600));  // To open it, the node must wait.
  for (const char* how : {"iflag=direct", "iflag=noatime"}) {
    const Process program({"dd", how, "if=" + (frozen / "file").string()});
    const ProcessHandle handle(program.pid());
    ASSERT_FALSE(handle.EndsWithin(300ms));
    handle.Signal(SIGTERM);
    EXPECT_TRUE(handle.EndsWithin(20s));
  }
  EXPECT_TRUE(UnmountsClean());  // The tier still hangs.
}

class HsmSetupTest : public HsmTest {
 protected:
  void SetUp() override { StartNodes(256 * kMiB); }
};

TEST_F(HsmSetupTest, EnableChecksEveryPossibleServerAndFollowsAMovedArchive) {
  WriteFile(b_ / "file", "text");
  EXPECT_THAT(Hsm("archive", {b_ / "file"}).err, HasSubstr("covey hsm enable"));
  EXPECT_THAT(Hsm("enable", {b_, "--archive", Scratch("none")}).err,
              HasSubstr("No such file"));
  EXPECT_THAT(Hsm("enable", {b_, "--archive", c_}).err,
              HasSubstr("on a mount of this cluster"));
  EXPECT_TRUE(Exits(2, Hsm("enable", {b_})));
  EXPECT_THAT(Hsm("state", {archive_}).err, HasSubstr("not on a Covey mount"));

  // Node d has something else at that path.
  const Process d(
      {"unshare", "--mount", "sh", "-c",
       R"(mount -t tmpfs none "$1" && exec covey serve "$2" -o node=d)", "sh",
       archive_, disk_});
  ASSERT_TRUE(Eventually([&] { return StableNodesAt(a_).contains("d"); }));
  const Outcome refused = Hsm("enable", {b_, "--archive", archive_});
  EXPECT_TRUE(Exits(1, refused));
  EXPECT_THAT(refused.err, HasSubstr("node 'd' may become the server"));
  EXPECT_THAT(List(archive_), IsEmpty());
  MustExecute({"covey", "config", "set", a_, "servers", "a,b"});
  MustHsm("enable", {b_, "--archive", archive_});
  MustHsm("release", {b_ / "file"});

  EXPECT_TRUE(Exits(2, Hsm("policy", {b_, "--archive-after", "soon"})));
  EXPECT_THAT(
      Hsm("policy", {b_, "--release-above", "1M", "--release-until", "2M"}).err,
      HasSubstr("no lower"));
  // As 0 it would have every file released.
  EXPECT_TRUE(Exits(2, Hsm("policy", {b_, "--release-above", "90%",
                                      "--release-until", "never"})));
  const Path moved = Scratch("moved");
  create_directory(moved);
  EXPECT_THAT(Hsm("enable", {b_, "--archive", moved}).err,
              HasSubstr("move those first"));
  MustExecute({"cp", "-a",
               std::filesystem::directory_iterator(archive_)->path(), moved});
  WriteFile(b_ / "late", "late");
  MustHsm("release", {b_ / "late"});
  EXPECT_THAT(Hsm("enable", {b_, "--archive", moved}).err,
              HasSubstr("copy the rest first"));
  MustExecute({"cp", "-a", archive_ / ".", moved});
  MustExecute({"find", moved, "-mindepth", "3", "-exec", "truncate",
               "--size=-1", "{}", "+"});
  EXPECT_THAT(Hsm("enable", {b_, "--archive", moved}).err,
              HasSubstr("is not whole"));
  MustExecute({"rsync", "-a", archive_ / "", moved});
  const ProcessHandle manager(ManagerOf(a_, "a"));
  MustHsm("enable", {b_, "--archive", moved});
  WriteFile(b_ / "later", "later");
  MustHsm("release", {b_ / "later"});
  ASSERT_TRUE(manager.EndsWithin(30s));
  remove_all(archive_);
  EXPECT_EQ(ReadFile(c_ / "file"), "text");
  for (const char* name : {"late", "later"})
    EXPECT_EQ(ReadFile(c_ / name), name);
}

TEST_F(HsmSetupTest, AnotherHsmWorksFromTheProtoFileAlone) {
  MustHsm("enable", {b_, "--external"});
  const Path socket = Json::parse(MustHsm("policy", {c_, "--json"}))
                          .at("socket")
                          .get<std::string>();
  ASSERT_TRUE(Eventually([&] { return exists(socket); }));
  EXPECT_EQ(
      ErrnoAs({65534, 65534}, [&] { return access(socket.c_str(), F_OK); }),
      EACCES);
  const Path source = COVEY_SOURCE_DIR;
  MustExecute({"protoc", "-I", source / "proto", "--python_out=.",
               "file_events.proto"});
  Process other(
      {"env", "PYTHONPATH=.", source / "tests/lab/other-hsm.py", socket});

  MakeOffline(b_ / "file", 15, kMiB);
  EXPECT_EQ(Stat(c_ / "file").st_blocks, 0);
  EXPECT_TRUE(HasPattern(c_ / "file", 15, kMiB));
  // It watches for changes, and refuses truncation.
  File(a_ / "file", O_WRONLY).WriteAt(0, "changed");
  EXPECT_EQ(ErrnoAfter(truncate((b_ / "file").c_str(), 1)), EPERM);
  EXPECT_EQ(File(b_ / "file", O_RDONLY).ReadAt(0, 7), "changed");

  MustExecute({"covey", "relocate", a_, "b"});
  const Outcome outcome = other.Wait();
  EXPECT_TRUE(Exits(0, outcome));
  EXPECT_EQ(outcome.out,
            "RELEASE\nREAD\nWRITE\nTRUNCATE\nthe session has ended\n");
}

}  // namespace
}  // namespace covey::testing
