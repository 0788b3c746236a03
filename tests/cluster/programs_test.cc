// Real programs, each of which checks on one node what was done on another.

#include <sys/sysmacros.h>

#include "absl/strings/str_cat.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using absl::StrCat;

// A local tree with one of everything that an archive has to keep.
Path MakeVariedTree(const Path& root) {
  create_directories(root / "folder/empty");
  for (int i = 0; i < 100; ++i) {
    WritePattern(root / "folder" / StrCat("file ", i), i, i * i * 8);
  }
  File(root / "sparse", O_WRONLY | O_CREAT).WriteAt(8 * kMiB, "end");
  create_hard_link(root / "folder/file 9", root / "hard");
  create_symlink("folder/file 9", root / "soft");
  MUST(mkfifo((root / "fifo").c_str(), 0600));
  MUST(mknod((root / "device").c_str(), S_IFCHR | 0600, makedev(1, 3)));
  MUST(chown((root / "hard").c_str(), 1001, 2001));
  MUST(chmod((root / "hard").c_str(), 06755));
  EXPECT_EQ(SetXattr(root / "sparse", "user.colour", "blue"), 0);
  MustExecute({"setfacl", "-m", "user:1001:rx,default:group:2001:rwx",
               root / "folder/empty"});
  return root;
}

std::string Git(const Path& repository, Argv words) {
  words.insert(words.begin(),
               {"env", "GIT_CONFIG_GLOBAL=/dev/null", "git", "-C", repository,
                "-c", "user.name=Test", "-c", "user.email=test@example.org"});
  return MustExecute(words);
}

using ProgramsTest = ThreeNodeTest;

TEST_F(ProgramsTest, GitClonesAndCollectsOnOneNodeAndChecksOnAnother) {
  const Path origin = Scratch("origin");
  create_directories(origin / "folder");
  Git(origin, {"init"});
  for (int commit = 0; commit < 5; ++commit) {
    for (int i = commit; i < 60; i += commit + 1) {
      WritePattern(origin / "folder" / StrCat(i), commit, i * 64);
    }
    Git(origin, {"add", "."});
    Git(origin, {"commit", "-m", StrCat(commit)});
  }
  Git(b_, {"clone", origin, "clone"});
  Git(c_ / "clone", {"fsck", "--strict"});
  WriteFile(c_ / "clone/folder/0", "changed");
  Git(c_ / "clone", {"commit", "-am", "On another node"});
  Git(b_ / "clone", {"gc", "--prune=now"});
  Git(c_ / "clone", {"fsck", "--strict"});
  EXPECT_EQ(Git(c_ / "clone", {"status", "--porcelain"}), "");
  EXPECT_EQ(Git(b_ / "clone", {"show", "HEAD:folder/0"}), "changed");
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(ProgramsTest, RsyncKeepsEverythingAndThenFindsNothingToDo) {
  const Path source = MakeVariedTree(Scratch("source"));
  MustExecute({"rsync", "-aHAX", source / "", b_ / "copy"});
  EXPECT_EQ(MustExecute({"rsync", "-aHAX", "--checksum", "--itemize-changes",
                         "--delete", source / "", c_ / "copy"}),
            "");
  EXPECT_EQ(DescribeTree(c_ / "copy", Times::kIgnored),
            DescribeTree(source, Times::kIgnored));
}

TEST_F(ProgramsTest, TarUnpacksOnOneNodeAndPacksTheSameOnAnother) {
  const auto tar = [](const char* action, const Path& archive,
                      const Path& folder) {
    create_directory(folder);
    MustExecute({"tar", action, "--file", archive, "--directory", folder,
                 "--format=posix", "--sparse", "--xattrs", "--acls", "."});
  };
  const Path source = MakeVariedTree(Scratch("source"));
  tar("--create", c_ / "first.tar", source);
  tar("--extract", b_ / "first.tar", b_ / "copy");
  tar("--create", c_ / "second.tar", c_ / "copy");
  tar("--extract", b_ / "second.tar", Scratch("back"));
  const auto original = DescribeTree(source, Times::kIncluded);
  EXPECT_EQ(DescribeTree(c_ / "copy", Times::kIncluded), original);
  EXPECT_EQ(DescribeTree(Scratch("back"), Times::kIncluded), original);
}

TEST_F(ProgramsTest, QemuImgConvertsOnOneNodeAndComparesOnAnother) {
  const Path source = MakeImage("source.raw", 256 * kMiB);
  for (uint64_t offset = 0; offset < 250 * kMiB; offset += 25 * kMiB + 512) {
    File(source, O_WRONLY).WriteAt(offset, Pattern(1, offset, kMiB).view());
  }
  MustExecute({"qemu-img", "convert", "-O", "qcow2", source, b_ / "vm.qcow2"});
  EXPECT_TRUE(Exits(0, Execute({"qemu-img", "check", c_ / "vm.qcow2"})));
  // With direct I/O, out of order.
  MustExecute({"qemu-img", "convert", "-t", "none", "-T", "none", "-W", "-O",
               "raw", c_ / "vm.qcow2", c_ / "vm.raw"});
  for (const Path& copy : {c_ / "vm.qcow2", b_ / "vm.raw"}) {
    EXPECT_TRUE(Exits(0, Execute({"qemu-img", "compare", source, copy})));
  }
  EXPECT_LT(Stat(b_ / "vm.raw").st_blocks * S_BLKSIZE, 16 * kMiB);
}

TEST_F(ProgramsTest, FioVerifiesOnOneNodeWhatItWroteOnAnother) {
  const std::map<std::string, Argv> jobs = {
      {"buffered", {"--ioengine=psync", "--bsrange=512-64k"}},
      {"mapped", {"--ioengine=mmap", "--bs=4k"}},
      {"direct",
       {"--ioengine=libaio", "--iodepth=16", "--direct=1", "--bs=16k",
        "--fallocate=none"}}};
  for (const auto& [name, options] : jobs) {
    const auto fio = [&](const Path& mount, const char* phase) {
      Argv argv = {"fio",
                   "--name=" + name,
                   "--directory=" + mount.string(),
                   IsLongRun() ? "--size=512m" : "--size=16m",
                   "--rw=randwrite",
                   "--verify=crc32c",
                   phase};
      argv.insert(argv.end(), options.begin(), options.end());
      return Execute(argv);
    };
    EXPECT_TRUE(Exits(0, fio(b_, "--do_verify=1")));
    EXPECT_TRUE(Exits(0, fio(c_, "--verify_only")));
  }
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(ProgramsTest, SqliteLosesNoTransactionFromTwoNodesAtOnce) {
  const int transactions = IsLongRun() ? 2000 : 50;
  const auto sql = [](const Path& mount, const std::string& statements) {
    return MustExecute({"sqlite3", "-bail", mount / "db"},
                       ".timeout 120000\n" + statements);
  };
  sql(b_,
      "CREATE TABLE counter(n); INSERT INTO counter VALUES(0);"
      "CREATE TABLE log(n UNIQUE, padding);");
  std::string script;
  for (int i = 0; i < transactions; ++i) {
    script +=
        "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;"
        "INSERT INTO log SELECT n, randomblob(3000) FROM counter; COMMIT;\n"
        // Leaves a gap in which the other node can get the lock.
        ".shell sleep 0.005\n";
  }
  InParallel(2, [&](int node) { sql(node == 0 ? b_ : c_, script); });
  EXPECT_EQ(sql(c_, "PRAGMA integrity_check; SELECT max(n), count() FROM log;"),
            StrCat("ok\n", 2 * transactions, "|", 2 * transactions, "\n"));
}

TEST_F(ProgramsTest, AProgramThatIsBuiltAndRebuiltOnOneNodeRunsOnAnother) {
  for (const int exit_code : {41, 42}) {
    WriteFile(c_ / "main.c", StrCat("int main() { return ", exit_code, "; }"));
    MustExecute({"clang-19", "-o", b_ / "program", b_ / "main.c"});
    EXPECT_TRUE(Exits(exit_code, Execute({c_ / "program"})));
  }
}

}  // namespace
}  // namespace covey::testing
