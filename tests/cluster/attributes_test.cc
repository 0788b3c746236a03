// Times, permissions, extended attributes, and what a mount says of itself.

#include <sys/statvfs.h>
#include <sys/xattr.h>

#include "model/limits.h"
#include "tests/cluster/harness/child.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Pair;

constexpr User kAlice = {.uid = 1001, .gid = 2001};
constexpr User kBob = {.uid = 1002, .gid = 2002};

void SetTimes(const Path& path, timespec atime, timespec mtime) {
  const timespec times[] = {atime, mtime};
  MUST(utimensat(AT_FDCWD, path.c_str(), times, AT_SYMLINK_NOFOLLOW));
}

int OpenAs(User user, const Path& path, int flags, mode_t mode = 0666) {
  return ErrnoAs(user, [&] { return open(path.c_str(), flags, mode); });
}

void Give(const Path& path, User owner, mode_t mode) {
  MUST(chown(path.c_str(), owner.uid, owner.gid));
  MUST(chmod(path.c_str(), mode));
}

using AttributesTest = ThreeNodeTest;

TEST_F(AttributesTest, TimesKeepTheirNanosecondsBefore1970AndAfter2038) {
  constexpr timespec kEarly = {-1'000'000'000, 1};
  constexpr timespec kLate = {8'000'000'000, 999'999'999};
  WriteFile(b_ / "file", "unsynced data must not change the time later");
  create_symlink("nowhere", b_ / "link");
  for (const char* name : {"file", "link"}) {
    SetTimes(b_ / name, kEarly, kEarly);
    SetTimes(b_ / name, {0, UTIME_OMIT}, kLate);
  }
  UnmountAll();
  Mount("a");
  Mount("c");
  for (const char* name : {"file", "link"}) {
    EXPECT_EQ(Nanos(Stat(c_ / name).st_atim), Nanos(kEarly));
    EXPECT_EQ(Nanos(Stat(c_ / name).st_mtim), Nanos(kLate));
  }
}

TEST_F(AttributesTest, ChangesOfNamesMoveTheTimesOfParentAndFile) {
  create_directory(b_ / "folder");
  WriteFile(b_ / "file", "");
  const std::function<void()> changes[] = {
      [&] { create_hard_link(c_ / "file", c_ / "folder/one"); },
      [&] { rename(c_ / "folder/one", c_ / "folder/two"); },
      [&] { remove(c_ / "folder/two"); }};
  for (const auto& change : changes) {
    const struct stat folder = Stat(b_ / "folder");
    const struct stat file = Stat(b_ / "file");
    change();
    EXPECT_GT(Nanos(Stat(b_ / "folder").st_mtim), Nanos(folder.st_mtim));
    EXPECT_GT(Nanos(Stat(b_ / "folder").st_ctim), Nanos(folder.st_ctim));
    EXPECT_GT(Nanos(Stat(b_ / "file").st_ctim), Nanos(file.st_ctim));
    EXPECT_EQ(Nanos(Stat(b_ / "file").st_mtim), Nanos(file.st_mtim));
  }
}

TEST_F(AttributesTest, OnlyTheFirstReadAfterAChangeMovesTheAccessTime) {
  const auto atime = [&] { return Nanos(Stat(b_ / "file").st_atim); };
  WriteFile(b_ / "file", "data");
  const int64_t created = atime();
  ReadFile(Mount("d", "noatime") / "file");
  File(c_ / "file", O_RDONLY | O_DIRECT | O_NOATIME).ReadAt(0, kBlockBytes);
  EXPECT_EQ(atime(), created);

  ReadFile(c_ / "file");
  const int64_t first_read = atime();
  EXPECT_GT(first_read, created);
  ReadFile(a_ / "file");
  EXPECT_EQ(atime(), first_read);

  WriteFile(b_ / "file", "more");
  ReadFile(c_ / "file");
  EXPECT_GT(atime(), first_read);
}

TEST_F(AttributesTest, AChangeOfModeBindsOtherNodesAtOnce) {
  create_directory(b_ / "folder");
  WriteFile(b_ / "folder/file", "");
  EXPECT_EQ(OpenAs(kAlice, c_ / "folder/file", O_RDONLY), 0);
  EXPECT_EQ(OpenAs(kAlice, c_ / "folder/file", O_WRONLY), EACCES);
  Give(b_ / "folder/file", kAlice, 0200);
  EXPECT_EQ(OpenAs(kAlice, c_ / "folder/file", O_RDONLY), EACCES);
  EXPECT_EQ(OpenAs(kAlice, c_ / "folder/file", O_WRONLY), 0);
  MUST(chmod((b_ / "folder").c_str(), 0700));
  EXPECT_EQ(OpenAs(kAlice, c_ / "folder/file", O_WRONLY), EACCES);
}

TEST_F(AttributesTest, InAStickyDirectoryOnlyOwnersRemoveAndRename) {
  create_directory(b_ / "tmp");
  MUST(chmod((b_ / "tmp").c_str(), 01777));
  ASSERT_EQ(OpenAs(kAlice, b_ / "tmp/hers", O_CREAT), 0);
  ASSERT_EQ(OpenAs(kBob, b_ / "tmp/his", O_CREAT), 0);
  const Path hers = c_ / "tmp/hers";
  const Path his = c_ / "tmp/his";
  EXPECT_EQ(ErrnoAs(kBob, [&] { return unlink(hers.c_str()); }), EPERM);
  EXPECT_EQ(ErrnoAs(kBob, [&] { return rename(his.c_str(), hers.c_str()); }),
            EPERM);
  EXPECT_EQ(ErrnoAs(kAlice, [&] { return unlink(hers.c_str()); }), 0);
  Give(b_ / "tmp", kAlice, 01777);
  EXPECT_EQ(ErrnoAs(kAlice, [&] { return unlink(his.c_str()); }), 0);
}

TEST_F(AttributesTest, ASetgidDirectoryPassesOnItsGroup) {
  create_directory(b_ / "team");
  Give(b_ / "team", kAlice, 02777);
  ASSERT_EQ(OpenAs(kBob, c_ / "team/file", O_CREAT, 02755), 0);
  ASSERT_EQ(ErrnoAs(kBob, [] { return mkdir("c/team/folder", 0755); }), 0);
  EXPECT_EQ(Stat(b_ / "team/file").st_uid, kBob.uid);
  EXPECT_EQ(Stat(b_ / "team/file").st_gid, kAlice.gid);
  EXPECT_EQ(Permissions(b_ / "team/file"), 0755) << "Bob is not in the group";
  EXPECT_EQ(Stat(b_ / "team/folder").st_gid, kAlice.gid);
  EXPECT_EQ(Permissions(b_ / "team/folder"), 02755);
}

TEST_F(AttributesTest, AUsersChangeOfTheDataDropsSetuidAndSetgid) {
  const auto write_with = [](int flags) {
    return [flags] {
      const Buffer block = Buffer::Zeroed(kBlockBytes);
      return write(open("c/file", flags), block.data(), block.size());
    };
  };
  const std::map<std::string, std::function<int64_t()>> changes = {
      {"write", write_with(O_WRONLY)},
      {"cached write", write_with(O_RDWR)},
      {"direct write", write_with(O_RDWR | O_DIRECT)},
      {"append", write_with(O_WRONLY | O_APPEND)},
      {"truncate", [] { return truncate("c/file", 1); }},
      {"O_TRUNC", [] { return open("c/file", O_WRONLY | O_TRUNC); }},
      {"fallocate", [] { return fallocate(open("c/file", O_RDWR), 0, 0, 9); }}};
  WriteFile(b_ / "file", "data");
  for (const auto& [name, change] : changes) {
    Give(b_ / "file", kAlice, 06777);
    ASSERT_EQ(ErrnoAs(kBob, change), 0) << name;
    EXPECT_EQ(Permissions(c_ / "file"), 0777) << name;
    EXPECT_EQ(Permissions(b_ / "file"), 0777) << name;
  }

  Give(b_ / "file", kAlice, 06777);
  WriteFile(c_ / "file", "from root");
  EXPECT_EQ(Permissions(b_ / "file"), 06777);
  MUST(chown("c/file", kBob.uid, -1));
  EXPECT_EQ(Permissions(b_ / "file"), 0777);
}

TEST_F(AttributesTest, ExtendedAttributesAreCreatedReplacedAndRemoved) {
  const std::string binary("\0\xff\0", 3);
  WriteFile(b_ / "file", "");
  EXPECT_EQ(SetXattr(b_ / "file", "user.a", "1", XATTR_REPLACE), ENODATA);
  EXPECT_EQ(SetXattr(b_ / "file", "user.a", "1", XATTR_CREATE), 0);
  EXPECT_EQ(SetXattr(c_ / "file", "user.a", "2", XATTR_CREATE), EEXIST);
  EXPECT_EQ(SetXattr(c_ / "file", "user.a", binary, XATTR_REPLACE), 0);
  EXPECT_EQ(SetXattr(c_ / "file", "trusted.b", ""), 0);
  EXPECT_EQ(SetXattr(c_ / "file", "unknown.c", ""), EOPNOTSUPP);
  EXPECT_THAT(Xattrs(b_ / "file"),
              ElementsAre(Pair("trusted.b", ""), Pair("user.a", binary)));

  char small[2];
  EXPECT_EQ(getxattr("b/file", "user.a", nullptr, 0), binary.size());
  EXPECT_EQ(ErrnoAfter(getxattr("b/file", "user.a", small, 2)), ERANGE);
  EXPECT_EQ(ErrnoAfter(listxattr("b/file", small, 2)), ERANGE);

  MUST(removexattr("b/file", "user.a"));
  EXPECT_EQ(ErrnoAfter(removexattr("c/file", "user.a")), ENODATA);
  EXPECT_EQ(ErrnoAs(kBob, [&] { return listxattr("c/file", small, 2); }), 0)
      << "only root is shown trusted names";
}

TEST_F(AttributesTest, ExtendedAttributesStopAtTheirLimits) {
  const Path file = b_ / "file";
  WriteFile(file, "");
  std::string name = "user.";
  name.resize(model::kMaxXattrNameBytes, 'n');
  const std::string value(model::kMaxXattrValueBytes, 'v');
  EXPECT_EQ(SetXattr(file, name + "n", ""), ERANGE);
  EXPECT_EQ(SetXattr(file, name, value + "v"), E2BIG);

  std::map<std::string, std::string> expected;
  size_t room = model::kMaxXattrBytes;
  for (; room > 0; ++name.back()) {
    expected[name] = value.substr(0, room - name.size());
    ASSERT_EQ(SetXattr(file, name, expected[name]), 0);
    room -= name.size() + expected[name].size();
  }
  EXPECT_EQ(SetXattr(c_ / "file", "user.more", ""), ENOSPC);
  EXPECT_TRUE(Xattrs(c_ / "file") == expected);
}

TEST_F(AttributesTest, AnAclGrantsAccessAndFollowsTheMode) {
  WriteFile(b_ / "file", "");
  MUST(chmod("b/file", 0600));
  EXPECT_EQ(OpenAs(kAlice, c_ / "file", O_RDONLY), EACCES);
  MustExecute({"setfacl", "-m", "user:1001:rw", b_ / "file"});
  EXPECT_EQ(Permissions(c_ / "file"), 0660);
  EXPECT_EQ(OpenAs(kAlice, c_ / "file", O_RDWR), 0);
  EXPECT_EQ(OpenAs(kBob, c_ / "file", O_RDONLY), EACCES);

  MUST(chmod("b/file", 0640));
  EXPECT_THAT(MustExecute({"getfacl", c_ / "file"}), HasSubstr("mask::r--"));
  EXPECT_EQ(OpenAs(kAlice, c_ / "file", O_RDWR), EACCES);
  EXPECT_EQ(OpenAs(kAlice, c_ / "file", O_RDONLY), 0);

  MustExecute({"setfacl", "--remove-all", b_ / "file"});
  EXPECT_EQ(OpenAs(kAlice, c_ / "file", O_RDONLY), EACCES);
  EXPECT_THAT(Xattrs(c_ / "file"), IsEmpty());
}

TEST_F(AttributesTest, ADefaultAclIsInheritedAsOnALocalFilesystem) {
  const auto build = [](const Path& parent, const Path& same_parent) {
    create_directory(parent);
    MustExecute({"setfacl", "-dm", "user:1001:rwx,other::-", parent});
    create_directories(same_parent / "one/two");
    const File file(same_parent / "one/two/file", O_CREAT, 0666);
    MUST(mkfifo((same_parent / "fifo").c_str(), 0640));
    create_symlink("fifo", same_parent / "link");
  };
  build(Scratch("local"), Scratch("local"));
  build(b_ / "top", c_ / "top");
  EXPECT_EQ(DescribeTree(b_ / "top", Times::kIgnored),
            DescribeTree(Scratch("local"), Times::kIgnored));
  EXPECT_EQ(Permissions(b_ / "top/one/two/file"), 0660) << "the umask is moot";
  EXPECT_EQ(OpenAs(kAlice, b_ / "top/one/two/file", O_RDWR), 0);
}

TEST_F(AttributesTest, StatfsCountsWhatOtherNodesHaveNotYetSynced) {
  constexpr uint64_t kBytes = 32 * kMiB;
  struct statvfs before = {};
  MUST(statvfs(c_.c_str(), &before));
  EXPECT_EQ(before.f_namemax, model::kMaxNameBytes);
  EXPECT_NEAR(before.f_blocks * before.f_frsize, 0.95 * file_size(disk_),
              64 * kMiB);

  WritePattern(b_ / "file", 1, kBytes);
  EXPECT_EQ(InodesInUse(c_), before.f_files - before.f_ffree + 1);
  EXPECT_NEAR(FreeBytes(c_), (before.f_bfree * before.f_frsize) - kBytes,
              8 * kMiB);
}

TEST_F(AttributesTest, AReadOnlyMountSeesChangesAndMakesNone) {
  const Path d = Mount("d", "ro");
  WriteFile(b_ / "file", "one");
  const int64_t atime = Nanos(Stat(b_ / "file").st_atim);
  EXPECT_EQ(ReadFile(d / "file"), "one");
  WriteFile(b_ / "file", "two");
  EXPECT_EQ(ReadFile(d / "file"), "two");
  EXPECT_EQ(Nanos(Stat(b_ / "file").st_atim), atime);

  EXPECT_EQ(ErrnoAfter(open("d/file", O_WRONLY)), EROFS);
  EXPECT_EQ(ErrnoAfter(mkdir("d/folder", 0755)), EROFS);
  EXPECT_EQ(ErrnoAfter(unlink("d/file")), EROFS);
  EXPECT_EQ(ErrnoAfter(chmod("d/file", 0)), EROFS);
  EXPECT_EQ(SetXattr(d / "file", "user.a", ""), EROFS);
}

}  // namespace
}  // namespace covey::testing
