// A disk that fails under running nodes. It is a loop device whose end is cut
// off, so that the kernel refuses all I/O from some block on.

#include <linux/loop.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include <nlohmann/json.hpp>
#include <optional>

#include "tests/cluster/harness/child.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

class DiskErrorTest : public ClusterTest {
 protected:
  // The offset in "file" of a block that lies beyond all the metadata.
  static constexpr uint64_t kFarOffset = 700 * kMiB;

  void SetUp() override {
    const Path image = MakeImage("disk.img", kGiB);
    disk_ = device_.emplace(image).path();
    MustExecute({"covey", "mkfs", disk_});
    Mount("a");
    b_ = Mount("b");
    c_ = Mount("c");
    const File file(b_ / "file", O_WRONLY | O_CREAT);
    MUST(fallocate(file.fd(), 0, 0, kFarOffset + kMiB));
    file.WriteAt(kFarOffset, old_.view());
    file.Sync();
    far_on_disk_ = FindBlock(image, old_.view());
  }

  void FailFrom(uint64_t offset_bytes) const {
    const File device(disk_, O_RDONLY);
    loop_info64 info = {};
    MUST(ioctl(device.fd(), LOOP_GET_STATUS64, &info));
    info.lo_sizelimit = offset_bytes;
    MUST(ioctl(device.fd(), LOOP_SET_STATUS64, &info));
  }
  void Mend() const { FailFrom(0); }  // To a loop device, 0 is no limit.

  const Buffer old_ = Pattern(1, 0, kBlockBytes);
  const Buffer new_ = Pattern(2, 0, kBlockBytes);
  std::optional<LoopDevice> device_;
  uint64_t far_on_disk_ = 0;
  Path b_;
  Path c_;
};

TEST_F(DiskErrorTest, AReadThatFailsGivesEioAndWorksOnceTheDiskDoes) {
  FailFrom(far_on_disk_);
  for (const int flags : {O_RDONLY, O_RDONLY | O_DIRECT}) {
    const File file(c_ / "file", flags);
    const Buffer into = Buffer::Zeroed(kBlockBytes);
    EXPECT_EQ(
        ErrnoAfter(pread(file.fd(), into.data(), into.size(), kFarOffset)),
        EIO);
  }
  Mend();
  EXPECT_TRUE(File(c_ / "file", O_RDONLY).ReadAt(kFarOffset, kBlockBytes) ==
              old_.view());
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(DiskErrorTest, AWriteThatWaitsForTheDiskGivesEio) {
  FailFrom(far_on_disk_);
  for (const int flags :
       {O_WRONLY | O_DIRECT, O_WRONLY | O_SYNC, O_RDWR | O_DSYNC}) {
    const File file(c_ / "file", flags);
    EXPECT_EQ(
        ErrnoAfter(pwrite(file.fd(), new_.data(), new_.size(), kFarOffset)),
        EIO)
        << flags;
  }
  WriteFile(c_ / "other", "");  // The filesystem goes on.
  Mend();
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(DiskErrorTest, ALostWriteFailsEveryLaterFsyncAndTheClose) {
  for (const int flags : {O_WRONLY, O_RDWR}) {
    SCOPED_TRACE(flags);
    UniqueFd fd(MUST(open("c/file", flags | O_CLOEXEC)));
    FailFrom(far_on_disk_);
    MUST(pwrite(fd.get(), new_.data(), new_.size(), kFarOffset));
    EXPECT_EQ(ErrnoAfter(fsync(fd.get())), EIO);
    Mend();
    EXPECT_EQ(ErrnoAfter(fsync(fd.get())), EIO);
    EXPECT_EQ(ErrnoAfter(close(fd.Release())), EIO);
    // No node goes on showing what the disk does not have.
    for (const Path& mount : {c_, b_}) {
      EXPECT_TRUE(
          File(mount / "file", O_RDONLY).ReadAt(kFarOffset, kBlockBytes) ==
          old_.view())
          << mount;
    }
  }
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(DiskErrorTest, AWriteThatIsLostInARecallFailsItsOwnersFsync) {
  const File file(c_ / "file", O_RDWR);
  const Mapping mapping(file, kFarOffset + kMiB, PROT_READ | PROT_WRITE);
  ASSERT_NE(mapping.word(kFarOffset), 0);
  FailFrom(far_on_disk_);
  mapping.word(kFarOffset) = 0;
  File(b_ / "file", O_RDONLY).ReadAt(0, 1);
  Mend();
  EXPECT_EQ(ErrnoAfter(fsync(file.fd())), EIO);
}

TEST_F(DiskErrorTest, AnErrorInTheStoreStopsTheFilesystemAndWakesWaiters) {
  {
    const File folder(b_, O_RDONLY);
    const File locked(b_ / "file", O_RDONLY);
    MUST(flock(locked.fd(), LOCK_EX));
    const Child waiter([&] {
      const File file(c_ / "file", O_RDONLY);
      return ErrnoAfter(flock(file.fd(), LOCK_EX));
    });
    ASSERT_TRUE(Eventually([&] {
      const Argv tokens = {"covey", "tokens", b_ / "file", "--json"};
      return Json::parse(MustExecute(tokens)).at("locks").size() == 2;
    }));

    FailFrom(kBlockBytes);
    int error = ErrnoAfter(mkdirat(folder.fd(), "lost", 0755));
    if (error == 0) error = ErrnoAfter(fsync(folder.fd()));
    EXPECT_EQ(error, EIO);
    ASSERT_TRUE(waiter.EndsWithin(30s));
    EXPECT_EQ(waiter.Wait(), EIO);
    EXPECT_EQ(ErrnoAfter(mkdir("c/later", 0755)), EIO);
  }
  UnmountAll();

  Mend();
  Mount("a");
  EXPECT_TRUE(
      File(Mount("b") / "file", O_RDONLY).ReadAt(kFarOffset, kBlockBytes) ==
      old_.view());
  EXPECT_TRUE(UnmountsClean());
}

}  // namespace
}  // namespace covey::testing
