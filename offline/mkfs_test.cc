// Making a disk, and opening it again.
#include "offline/mkfs.h"

#include <fcntl.h>
#include <sys/mman.h>

#include "disk/label.h"
#include "disk/slots.h"
#include "offline/open_disk.h"
#include "tests/support/matchers.h"
#include "tests/support/output_of.h"
#include "tests/support/scratch_disk.h"
#include "volume/private_volume.h"

namespace covey::offline {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using ::testing::HasSubstr;
using testing::LoopDevice;
using testing::OutputOf;

constexpr uint64_t kArea = disk::kPartitionOffsetBytes;

Task<Status> WriteMark(volume::Volume& volume) {
  co_return co_await volume.Write(
      volume.size_bytes() - kBlockBytes,
      {Buffer::CopyOf(std::string(kBlockBytes, 'm'))});
}

volume::Devices Devices(const OpenedDisk& opened) {
  return {{opened.label.disk_uuid(), opened.area.get()}};
}

disk::Registry::Authority WithKey(const std::string& pem) {
  disk::Registry::Authority authority;
  authority.set_key_pem(pem);
  return authority;
}

class MkfsTest : public ::testing::Test {
 protected:
  StatusOr<MkfsResult> Make(const std::string& path, bool force = false) {
    options_.paths = {path};
    options_.force = force;
    return loop_.RunUntilDone(Mkfs(loop_, options_));
  }
  StatusOr<OpenedDisk> Open(const std::string& path,
                            Access access = Access::kNode) {
    return loop_.RunUntilDone(OpenFormattedDisk(loop_, path, access));
  }

  void ExpectUsable(const std::string& path) {
    ASSERT_OK_AND_ASSIGN(const OpenedDisk opened, Open(path));
    EXPECT_EQ(opened.registry.authority().key_pem(), "key");
    ASSERT_OK_AND_ASSIGN(const auto volume,
                         volume::PrivateVolume::Open(loop_, opened.registry, 1,
                                                     Devices(opened)));
    const Buffer block = Buffer::Zeroed(kBlockBytes);
    ASSERT_OK(loop_.RunUntilDone(
        volume->Read(volume->size_bytes() - kBlockBytes, block)));
    EXPECT_EQ(block.data()[0], 'm');
  }

  void ExpectRefused(const std::string& path, bool force,
                     const std::string& why) {
    const std::string before = image_.Peek(0, 2 * kMiB);
    EXPECT_THAT(Make(path, force), FailsSaying(why));
    EXPECT_TRUE(image_.Peek(0, 2 * kMiB) == before);
  }

  EventLoop loop_;
  testing::ScratchImage image_{kSmallestDiskBytes};
  const std::string path_ = image_.path();
  MkfsOptions options_ = {
      .name = "media", .authority = WithKey("key"), .format = WriteMark};
};

TEST_F(MkfsTest, OtherToolsAcceptTheTableAtBothSectorSizes) {
  for (const uint32_t sector_bytes : {512, 4096}) {
    const LoopDevice device(image_.fd(), sector_bytes);
    ASSERT_OK(Make(device.path(), true));
    EXPECT_THAT(OutputOf({"sgdisk", "-v", device.path()}),
                HasSubstr("No problems found"));
    EXPECT_THAT(OutputOf({"sgdisk", "-i1", device.path()}),
                HasSubstr("'media'"));
    EXPECT_THAT(OutputOf({"blkid", "-p", device.path()}),
                HasSubstr("PTTYPE=\"gpt\""));
    ExpectUsable(device.path());
    ExpectUsable(path_);
  }
}

TEST_F(MkfsTest, ImageWorksThroughLargerSectorsAndAsItsPartition) {
  ASSERT_OK(Make(path_));
  EXPECT_THAT(OutputOf({"sgdisk", "-v", path_}),
              HasSubstr("No problems found"));
  const LoopDevice device(image_.fd(), 4096);
  ExpectUsable(device.path());
  ExpectUsable(device.AddPartition(kArea, 254 * kMiB));
}

TEST_F(MkfsTest, PartitionIsUsedAsItIsAndLocksItsWholeDisk) {
  image_.Resize(300 * kMiB);
  const LoopDevice device(image_.fd(), 512);
  const std::string partition = device.AddPartition(4 * kMiB, 280 * kMiB);
  ASSERT_OK_AND_ASSIGN(const MkfsResult made, Make(partition));
  EXPECT_FALSE(made.disks[0].partitioned);
  EXPECT_EQ(image_.Peek(4 * kMiB, 5), "COVEY");
  ExpectUsable(partition);
  ASSERT_OK_AND_ASSIGN(const OpenedDisk node, Open(partition));
  ExpectRefused(path_, true, "in use by a Covey node");
}

TEST_F(MkfsTest, ThirtyTebibytesAreFormatted) {
  const UniqueFd sparse(memfd_create("sparse", MFD_CLOEXEC));
  ASSERT_EQ(ftruncate(sparse.get(), off_t{30} << 40), 0);
  const LoopDevice device(sparse.get(), 512);
  ASSERT_OK_AND_ASSIGN(const MkfsResult made, Make(device.path()));
  EXPECT_NEAR(static_cast<double>(made.volume_bytes) / kGiB, 30 * 1024 * 0.95,
              1);
  EXPECT_THAT(OutputOf({"sgdisk", "-v", device.path()}),
              HasSubstr("No problems found"));
  ExpectUsable(device.path());
}

TEST_F(MkfsTest, ReserveIsLeftUnassignedWithinReason) {
  options_.reserve = 200 * kMiB;
  ExpectRefused(path_, false, "from 0 to 106 MiB");
  options_.reserve = Percent{-1};
  ExpectRefused(path_, false, "reserve");
  options_.reserve = 34 * kMiB;
  EXPECT_EQ(Make(path_).value().volume_bytes, 200 * kMiB);
}

TEST_F(MkfsTest, BadPathsSizesAndNamesAreRefused) {
  EXPECT_THAT(Make(path_ + ".missing"), FailsSaying("does not exist"));
  EXPECT_THAT(Make(::testing::TempDir()), FailsSaying("is a directory"));
  EXPECT_THAT(Make("/dev/null"), FailsWith(ENOTBLK));
  image_.Resize(kSmallestDiskBytes - 512);
  ExpectRefused(path_, true, "too small");
  options_.name = "two\nlines";
  ExpectRefused(path_, true, "not a valid name");
}

TEST_F(MkfsTest, OnlyForceDestroysFilesystemsAndPartitions) {
  OutputOf({"mkfs.ext4", "-q", path_});
  ExpectRefused(path_, false, "ext4");
  ASSERT_OK_AND_ASSIGN(const MkfsResult first, Make(path_, true));
  EXPECT_THAT(OutputOf({"blkid", "-p", path_}), Not(HasSubstr("ext4")));
  ExpectRefused(path_, false, "already has a Covey filesystem");
  ASSERT_OK(Make(path_, true));
  EXPECT_NE(Open(path_).value().label.disk_uuid(),
            first.disks[0].label.disk_uuid());

  const testing::ScratchImage other(kSmallestDiskBytes);
  OutputOf({"sgdisk", "-n1:0:0", other.path()});
  EXPECT_THAT(Make(other.path()), FailsSaying("gpt partition table"));
  EXPECT_THAT(Open(other.path()), FailsWith(EMEDIUMTYPE));
}

TEST_F(MkfsTest, DiskHeldByTheKernelIsRefusedByEveryPath) {
  const LoopDevice device(image_.fd(), 512);
  const LoopDevice second(image_.fd(), 512);
  // The same claim that a mount makes.
  const UniqueFd claim(open(device.path().c_str(), O_RDONLY | O_EXCL));
  for (const std::string& path : {device.path(), second.path(), path_}) {
    ExpectRefused(path, true, "is in use");
  }
}

TEST_F(MkfsTest, NodesAndToolsKeepEachOtherOut) {
  ASSERT_OK(Make(path_));
  {
    ASSERT_OK_AND_ASSIGN(const OpenedDisk a, Open(path_));
    ASSERT_OK_AND_ASSIGN(const OpenedDisk b, Open(path_));
    ASSERT_OK(a.LockSlot(0));
    EXPECT_THAT(b.LockSlot(0), FailsWith(EBUSY));
    EXPECT_TRUE(b.IsSlotLocked(0).value());
    EXPECT_FALSE(b.IsSlotLocked(1).value());
    EXPECT_THAT(Open(path_, Access::kCheck), FailsWith(EBUSY));
    EXPECT_OK(Open(path_, Access::kInspect));
  }
  ASSERT_OK_AND_ASSIGN(const OpenedDisk checker, Open(path_, Access::kCheck));
  EXPECT_THAT(Open(path_), FailsSaying("fsck"));
}

Task<> Beat(Runtime runtime, disk::SlotTable& slots) {
  disk::SlotRecord record;
  record.set_state(disk::SlotRecord::RUNNING);
  record.set_name("far");
  while (true) {
    record.set_heartbeat(record.heartbeat() + 1);
    EXPECT_OK(co_await slots.Write(0, record));
    co_await Sleep(runtime.executor, 100ms);
  }
}

TEST_F(MkfsTest, NodeOnAnotherHostIsSeenWhileItsHeartBeats) {
  ASSERT_OK(Make(path_));
  // It holds no lock here, as on another host.
  ASSERT_OK_AND_ASSIGN(const auto remote, disk::OpenDisk(loop_, path_));
  const auto found = loop_.RunUntilDone(disk::FindLabel(*remote)).value();
  disk::Window area(*remote, found.area);
  disk::SlotTable slots(loop_.runtime(), area, found.label);
  Scope node(loop_);
  node.Spawn(Beat(loop_.runtime(), slots));
  while (loop_.RunUntilDone(slots.ReadAll()).value().empty()) {
  }
  EXPECT_THAT(Make(path_, true), FailsSaying("in use by node 'far'"));
  node.Cancel();
  ASSERT_OK(loop_.RunUntilDone(remote->Flush()));
  EXPECT_OK(Make(path_, true));
}

TEST_F(MkfsTest, InterruptedMkfsLeavesNeitherOldNorNewLabel) {
  ASSERT_OK(Make(path_));
  options_.format = [](volume::Volume&) -> Task<Status> {
    co_return PosixError(EIO);
  };
  EXPECT_THAT(Make(path_, true), FailsWith(EIO));
  EXPECT_THAT(Open(path_), FailsSaying("if mkfs was interrupted"));
}

TEST_F(MkfsTest, UnusableDisksAreToldApart) {
  EXPECT_THAT(Open(path_), FailsSaying(path_ + " is blank"));
  image_.Poke(9000, "something");
  EXPECT_THAT(Open(path_), FailsSaying("unknown kind"));
  ASSERT_OK_AND_ASSIGN(MkfsResult made, Make(path_));
  image_.Resize(100 * kMiB);
  EXPECT_THAT(Open(path_), FailsSaying("is truncated"));
  made.disks[0].label.set_format_version(2);
  image_.Poke(kArea, disk::EncodeLabel(made.disks[0].label).view());
  EXPECT_THAT(Open(path_), FailsSaying("newer format version 2"));
  image_.Resize(0);
  EXPECT_THAT(Open(path_), FailsSaying("is blank"));
}

TEST_F(MkfsTest, LabelThatOutlivedReformattingIsNotUsed) {
  ASSERT_OK(Make(path_));
  OutputOf({"mkfs.ext4", "-qF", "-Enodiscard", path_});
  EXPECT_THAT(Open(path_), FailsSaying("ext4"));
}

TEST_F(MkfsTest, AnyOneDamagedCopyIsSurvivedAndMendedOnAGrownImage) {
  ASSERT_OK_AND_ASSIGN(const MkfsResult made, Make(path_));
  image_.Resize(kGiB);
  image_.Poke(0, std::string(kArea, '\0'));  // The first GPT.
  for (const uint64_t offset :
       {uint64_t{0}, made.disks[0].label.copy_offset_bytes(),
        made.disks[0].label.registry_offsets_bytes(0),
        made.disks[0].label.registry_offsets_bytes(1)}) {
    image_.Poke(kArea + offset, std::string(kBlockBytes, 'x'));
    ExpectUsable(path_);
    ASSERT_OK_AND_ASSIGN(OpenedDisk opened, Open(path_));
    EXPECT_EQ(opened.Damage().size(), 1);
    ASSERT_OK(loop_.RunUntilDone(opened.Repair()));
    EXPECT_EQ(Open(path_).value().Damage().size(), 0);
  }
  image_.Poke(kArea + 20, "x");
  image_.Poke(kArea + made.disks[0].label.copy_offset_bytes() + 20, "x");
  EXPECT_THAT(Open(path_), FailsSaying("damaged Covey label"));
}

TEST_F(MkfsTest, DamagedBallotIsReportedUntilRepaired) {
  ASSERT_OK_AND_ASSIGN(const MkfsResult made, Make(path_));
  image_.Poke(
      kArea + made.disks[0].label.slots_offset_bytes() + (2 * kBlockBytes),
      "x");
  ASSERT_OK_AND_ASSIGN(const auto opened, Open(path_, Access::kExclusive));
  const auto check = [&](bool repair) {
    return loop_.RunUntilDone(opened.CheckBallots(loop_.runtime(), repair))
        .value()
        .size();
  };
  EXPECT_EQ(check(false), 1);
  EXPECT_EQ(check(true), 1);
  EXPECT_EQ(check(false), 0);
}

}  // namespace
}  // namespace covey::offline
