// Names and what they lead to: links, special files, renames and handles.

#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/un.h>

#include "model/limits.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

using NamesTest = ThreeNodeTest;

TEST_F(NamesTest, HardLinksAreOneFileUntilTheLastGoes) {
  const uint64_t inodes = InodesInUse(b_);
  WriteFile(b_ / "one", "old");
  create_directory(c_ / "folder");
  create_hard_link(c_ / "one", c_ / "folder/two");
  EXPECT_EQ(Stat(b_ / "one").st_nlink, 2);
  EXPECT_EQ(Stat(b_ / "one").st_ino, Stat(c_ / "folder/two").st_ino);
  WriteFile(c_ / "folder/two", "new");
  EXPECT_EQ(ReadFile(b_ / "one"), "new");

  // Renaming a file onto itself does nothing.
  EXPECT_EQ(Rename(b_ / "one", b_ / "folder/two"), 0);
  EXPECT_EQ(Stat(c_ / "one").st_nlink, 2);

  remove(b_ / "one");
  EXPECT_EQ(Stat(c_ / "folder/two").st_nlink, 1);
  EXPECT_EQ(ReadFile(c_ / "folder/two"), "new");
  remove_all(c_ / "folder");
  EXPECT_TRUE(Eventually([&] { return InodesInUse(b_) == inodes; }));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(NamesTest, SymlinksKeepAnyTargetUpToTheLimit) {
  WriteFile(b_ / "file", "data");
  create_symlink("file", b_ / "link");
  EXPECT_EQ(ReadFile(c_ / "link"), "data");

  const std::string longest(model::kMaxTargetBytes, '\xff');
  create_symlink(longest, b_ / "long");
  EXPECT_EQ(read_symlink(c_ / "long").string(), longest);
  EXPECT_EQ(Stat(c_ / "long").st_size, longest.size());
  EXPECT_EQ(ErrnoAfter(symlink((longest + "x").c_str(), (b_ / "x").c_str())),
            ENAMETOOLONG);

  create_symlink("loop", b_ / "loop");
  EXPECT_EQ(ErrnoAfter(access((c_ / "loop").c_str(), F_OK)), ELOOP);
}

TEST_F(NamesTest, DeviceNodesKeepTheirTypeAndNumbers) {
  const dev_t largest = makedev(4095, 1048575);
  MUST(mknod((b_ / "block").c_str(), S_IFBLK | 0600, largest));
  MUST(mknod((b_ / "char").c_str(), S_IFCHR | 0640, makedev(1, 5)));
  EXPECT_EQ(Stat(c_ / "block").st_mode, S_IFBLK | 0600);
  EXPECT_EQ(Stat(c_ / "block").st_rdev, largest);
  EXPECT_EQ(Stat(c_ / "char").st_mode, S_IFCHR | 0640);
  EXPECT_EQ(Stat(c_ / "char").st_rdev, makedev(1, 5));
}

TEST_F(NamesTest, AFifoAndASocketCarryDataOnOneNodeAndAreSeenOnAll) {
  MUST(mkfifo((b_ / "fifo").c_str(), 0644));
  const File fifo(c_ / "fifo", O_RDWR);
  File(c_ / "fifo", O_WRONLY).Write("x");
  char byte = 0;
  MUST(read(fifo.fd(), &byte, 1));
  EXPECT_EQ(byte, 'x');

  const sockaddr_un name = {.sun_family = AF_UNIX, .sun_path = "b/socket"};
  const auto* const address = reinterpret_cast<const sockaddr*>(&name);
  const UniqueFd socket_fd(MUST(socket(AF_UNIX, SOCK_DGRAM, 0)));
  MUST(bind(socket_fd.get(), address, sizeof name));
  MUST(sendto(socket_fd.get(), "y", 1, 0, address, sizeof name));
  MUST(read(socket_fd.get(), &byte, 1));
  EXPECT_EQ(byte, 'y');
  EXPECT_TRUE(is_socket(c_ / "socket"));
}

TEST_F(NamesTest, ANameIsAnyBytesUpToTheLimit) {
  create_directory(b_ / "folder");
  std::multiset<std::string> names = {std::string(model::kMaxNameBytes, '\xfe'),
                                      "...", "\xc3\xa9", "e\xcc\x81"};
  for (int byte = 1; byte <= UCHAR_MAX; ++byte) {
    if (byte != '/' && byte != '.') names.emplace(1, static_cast<char>(byte));
  }
  for (const std::string& name : names) WriteFile(b_ / "folder" / name, name);
  EXPECT_EQ(List(c_ / "folder"), names);
  for (const std::string& name : names) {
    EXPECT_EQ(ReadFile(c_ / "folder" / name), name);
  }

  const Path too_long = c_ / std::string(model::kMaxNameBytes + 1, 'x');
  EXPECT_EQ(ErrnoAfter(mkdir(too_long.c_str(), 0755)), ENAMETOOLONG);
  EXPECT_EQ(ErrnoAfter(access(too_long.c_str(), F_OK)), ENAMETOOLONG);
  EXPECT_EQ(Rename(c_ / "folder", too_long), ENAMETOOLONG);
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(NamesTest, NoReplaceSeesANameThatAnotherNodeHasJustMade) {
  WriteFile(b_ / "source", "source");
  ASSERT_FALSE(IsNamed(b_ / "taken"));
  WriteFile(c_ / "taken", "taken");
  EXPECT_EQ(Rename(b_ / "source", b_ / "taken", RENAME_NOREPLACE), EEXIST);
  EXPECT_EQ(ReadFile(c_ / "taken"), "taken");
  remove(c_ / "taken");
  EXPECT_EQ(Rename(b_ / "source", b_ / "taken", RENAME_NOREPLACE), 0);
  EXPECT_EQ(ReadFile(c_ / "taken"), "source");
}

TEST_F(NamesTest, ExchangeSwapsAFileAndADirectoryBetweenParents) {
  create_directories(b_ / "left/it/inner");
  create_directory(b_ / "right");
  WriteFile(b_ / "right/it", "file");
  EXPECT_EQ(Rename(c_ / "left/it", c_ / "right/none", RENAME_EXCHANGE), ENOENT);
  EXPECT_EQ(Rename(c_ / "left/it", c_ / "right/it", RENAME_EXCHANGE), 0);
  EXPECT_EQ(ReadFile(b_ / "left/it"), "file");
  EXPECT_THAT(List(b_ / "right/it"), ElementsAre("inner"));
  EXPECT_EQ(Stat(b_ / "left").st_nlink, 2);
  EXPECT_EQ(Stat(b_ / "right").st_nlink, 3);
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(NamesTest, OnlyADirectoryThatIsEmptyEverywhereIsRemovedOrReplaced) {
  create_directory(b_ / "target");
  create_directory(b_ / "source");
  ASSERT_THAT(List(b_ / "target"), IsEmpty());
  WriteFile(c_ / "target/file", "");
  EXPECT_EQ(ErrnoAfter(rmdir((b_ / "target").c_str())), ENOTEMPTY);
  EXPECT_EQ(Rename(b_ / "source", b_ / "target"), ENOTEMPTY);
  remove(c_ / "target/file");

  const File replaced(c_ / "target", O_RDONLY);
  EXPECT_EQ(Rename(b_ / "source", b_ / "target"), 0);
  EXPECT_EQ(ErrnoAfter(mkdirat(replaced.fd(), "late", 0755)), ENOENT);
}

// The kernel cannot move its own entry for a directory in the midst of a
// rename.
TEST_F(NamesTest, ADirectoryThatAnotherNodeHasMovedCanBeMovedOnUnseen) {
  create_directories(b_ / "from/it");
  create_directory(b_ / "to");
  Stat(b_ / "from/it");
  std::this_thread::sleep_for(2s);  // The kernel's lease of the name runs out.
  rename(c_ / "from/it", c_ / "it");
  EXPECT_EQ(Rename(b_ / "it", b_ / "to/it"), 0);
}

TEST_F(NamesTest, ADirectoryThatAnotherNodeHasMovedCanBeMovedOnWhileOpen) {
  create_directories(b_ / "from/it");
  create_directory(b_ / "to");
  const File held(b_ / "from/it", O_RDONLY);
  rename(c_ / "from/it", c_ / "it");
  EXPECT_EQ(Rename(b_ / "it", b_ / "to/it"), 0);
}

// What an NFS server gives to its clients.
class Handle {
 public:
  explicit Handle(const Path& path) {
    get()->handle_bytes = MAX_HANDLE_SZ;
    int mount_id = 0;
    MUST(name_to_handle_at(AT_FDCWD, path.c_str(), get(), &mount_id, 0));
  }

  // Leaves errno set if the result is not valid.
  UniqueFd Open(const Path& mount) {
    return UniqueFd(open_by_handle_at(File(mount, O_RDONLY).fd(), get(),
                                      O_RDONLY | O_CLOEXEC));
  }

 private:
  file_handle* get() { return reinterpret_cast<file_handle*>(bytes_); }

  alignas(file_handle) char bytes_[sizeof(file_handle) + MAX_HANDLE_SZ] = {};
};

Path PathOf(const UniqueFd& fd) {
  return "/proc/self/fd/" + std::to_string(MUST(fd.get()));
}

TEST_F(NamesTest, AHandleOpensItsFileOnAnyNodeAfterARenameAndARemount) {
  create_directories(b_ / "outer/inner");
  WriteFile(b_ / "outer/inner/file", "data");
  Handle file(b_ / "outer/inner/file");
  Handle folder(b_ / "outer/inner");
  EXPECT_EQ(ReadFile(PathOf(file.Open(b_))), "data");
  EXPECT_EQ(ReadFile(PathOf(file.Open(c_))), "data");

  rename(c_ / "outer", c_ / "moved");
  Unmount(b_);
  Mount("b");
  EXPECT_EQ(ReadFile(PathOf(file.Open(b_))), "data");
  // The kernel finds a directory's path by asking for each parent.
  EXPECT_EQ(read_symlink(PathOf(folder.Open(b_))), b_ / "moved/inner");
}

TEST_F(NamesTest, TheHandleOfARemovedFileIsStaleEvenIfItsNameReturns) {
  WriteFile(b_ / "file", "old");
  create_directory(b_ / "folder");
  std::array handles = {Handle(b_ / "file"), Handle(b_ / "folder")};
  remove(c_ / "file");
  remove(c_ / "folder");
  WriteFile(c_ / "file", "new");
  create_directory(c_ / "folder");
  for (Handle& handle : handles) {
    for (const Path& mount : {a_, b_, c_}) {
      // The last close of the file reaches its node in the background.
      EXPECT_TRUE(Eventually(
          [&] { return ErrnoAfter(handle.Open(mount).get()) == ESTALE; }, 5s))
          << mount;
    }
  }
}

}  // namespace
}  // namespace covey::testing
