#include "disk/disk.h"

#include <fcntl.h>

#include <filesystem>
#include <fstream>

#include "disk/device_stack.h"
#include "disk/request_queue.h"
#include "tests/support/matchers.h"
#include "tests/support/scratch_disk.h"

namespace covey::disk {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using testing::LoopDevice;
using testing::ScratchImage;

constexpr uint64_t kDiskBytes = 32 * kMiB;

// With io_uring or without; on an image (0) or a device with such sectors.
class DiskTest : public ::testing::TestWithParam<std::tuple<bool, uint32_t>> {
 protected:
  void SetUp() override {
    const auto [use_io_uring, sector_bytes] = GetParam();
    if (sector_bytes != 0) device_.emplace(image_.fd(), sector_bytes);
    ASSERT_OK_AND_ASSIGN(
        disk_, OpenDisk(loop_, device_ ? device_->path() : image_.path(),
                        {.use_io_uring = use_io_uring}));
    if (device_) ASSERT_EQ(disk_->sector_bytes(), sector_bytes);
  }

  Buffer Noise(size_t size) {
    Buffer bytes = Buffer::Uninitialized(size);
    for (size_t at = 0; at < size; at += 8) {
      const uint64_t word = loop_.Next();
      memcpy(bytes.data() + at, &word, 8);
    }
    return bytes;
  }

  EventLoop loop_;
  ScratchImage image_{kDiskBytes};
  std::optional<LoopDevice> device_;
  std::unique_ptr<Disk> disk_;
};

INSTANTIATE_TEST_SUITE_P(Engines, DiskTest,
                         ::testing::Combine(::testing::Bool(),
                                            ::testing::Values(0, 512, 4096)));

TEST_P(DiskTest, HugeWriteOfManyPartsReadsBackAndIsCounted) {
  const uint32_t sector = disk_->sector_bytes();
  const Buffer data = Noise(20 * kMiB);
  std::vector<Buffer> parts = {Buffer()};
  size_t at = 0;
  for (; parts.size() < 2500; at += sector) {
    parts.push_back(data.Slice(at, sector));
  }
  parts.push_back(data.Slice(at, data.size() - at));
  ASSERT_OK(loop_.RunUntilDone(disk_->Write(sector, parts)));
  ASSERT_OK(loop_.RunUntilDone(disk_->Flush()));

  const Buffer back = Buffer::Zeroed(data.size());
  ASSERT_OK(loop_.RunUntilDone(disk_->Read(sector, back)));
  EXPECT_TRUE(back.view() == data.view());
  EXPECT_TRUE(image_.Peek(sector, data.size()) == data.view());
  const IoCounters& counted = disk_->counters();
  EXPECT_THAT((std::vector{counted.reads, counted.writes, counted.flushes,
                           counted.read_bytes, counted.written_bytes}),
              ::testing::ElementsAre(1, 1, 1, data.size(), data.size()));
}

TEST_P(DiskTest, MoreRequestsThanTheRingHoldsAllFinish) {
  std::vector<Future<Status>> reads;
  for (uint64_t at = 0; reads.size() < 1500; at += kBlockBytes) {
    reads.push_back(disk_->Read(at, Buffer::Zeroed(kBlockBytes)));
  }
  EXPECT_OK(loop_.RunUntilDone(AwaitAll(std::move(reads))));
}

TEST_P(DiskTest, DestructionFinishesEveryRequest) {
  const Buffer data = Noise(600 * kBlockBytes);
  std::vector<Future<Status>> requests;
  for (uint64_t at = 0; at < data.size(); at += kBlockBytes) {
    requests.push_back(disk_->Write(at, {data.Slice(at, kBlockBytes)}));
  }
  requests.push_back(disk_->Flush());
  requests.push_back(disk_->Flush());
  disk_.reset();
  EXPECT_TRUE(image_.Peek(0, data.size()) == data.view());
  EXPECT_OK(loop_.RunUntilDone(AwaitAll(std::move(requests))));
}

TEST_P(DiskTest, RefusesMisplacedRequests) {
  const Buffer block = Buffer::Zeroed(kBlockBytes);
  EXPECT_THAT(loop_.RunUntilDone(disk_->Write(kDiskBytes, {block})),
              FailsSaying("past the end"));
  EXPECT_THAT(loop_.RunUntilDone(disk_->Read(1, block)),
              FailsSaying("not aligned"));
}

TEST_P(DiskTest, ReadAcrossTheEndOfAShrunkImageFails) {
  image_.Resize(kMiB);
  ASSERT_OK_AND_ASSIGN(const auto disk,
                       OpenDisk(loop_, image_.path(),
                                {.use_io_uring = std::get<0>(GetParam())}));
  image_.Resize(kBlockBytes);
  EXPECT_THAT(loop_.RunUntilDone(disk->Read(0, Buffer::Zeroed(kMiB))),
              FailsSaying("shrunk"));
}

TEST_P(DiskTest, LocksAreSeenByEveryPathUntilDestruction) {
  const LoopDevice second(image_.fd(), 512);
  ASSERT_OK_AND_ASSIGN(const auto by_loop, OpenDisk(loop_, second.path()));
  ASSERT_OK_AND_ASSIGN(const auto by_file, OpenDisk(loop_, image_.path()));
  ASSERT_OK(disk_->TryLock({0, 1}, LockMode::kShared));
  ASSERT_OK(disk_->TryLock({5, 6}, LockMode::kExclusive));
  for (Disk* other : {by_loop.get(), by_file.get()}) {
    EXPECT_OK(other->TryLock({0, 1}, LockMode::kShared));
    EXPECT_THAT(other->TryLock({5, 6}, LockMode::kShared), FailsWith(EBUSY));
    EXPECT_TRUE(other->IsLocked({5, 6}).value());
    EXPECT_FALSE(other->IsLocked({6, 7}).value());
  }
  EXPECT_FALSE(disk_->IsLocked({5, 6}).value());
  disk_.reset();
  EXPECT_FALSE(by_loop->IsLocked({5, 6}).value());
}

TEST_P(DiskTest, KnowsItsImage) {
  EXPECT_TRUE(
      std::filesystem::equivalent(disk_->info().image_path, image_.path()));
  EXPECT_TRUE(disk_->info().is_local_image);
  EXPECT_TRUE(disk_->info().locks_cover_all_paths);
  EXPECT_EQ(disk_->info().device_id, "");
}

TEST(TransferTest, ResumesInTheMiddleOfAPart) {
  std::string bytes(30, 'x');
  Transfer transfer = {.kind = Transfer::Kind::kWrite,
                       .offset_bytes = 100,
                       .vectors = {{bytes.data(), 10}, {&bytes[10], 20}}};
  EXPECT_FALSE(transfer.Advance(-EINTR));
  EXPECT_FALSE(transfer.Advance(15));
  EXPECT_EQ(transfer.offset_bytes, 115);
  ASSERT_EQ(transfer.vectors.size(), 1);
  EXPECT_EQ(transfer.vectors[0].iov_base, &bytes[15]);
  EXPECT_TRUE(transfer.Advance(15));
  EXPECT_OK(transfer.outcome);
}

TEST(RequestQueueTest, FailedFlushStopsWritesAndFlushesButNotReads) {
  EventLoop loop;
  const UniqueFd unflushable(open("/dev/zero", O_RDWR | O_CLOEXEC));
  RequestQueue queue("zero", NewThreadEngine(loop, unflushable.get()));
  const Buffer block = Buffer::Zeroed(kBlockBytes);
  EXPECT_OK(loop.RunUntilDone(queue.Write(0, {block})));
  Future<Status> first = queue.Flush();
  EXPECT_THAT(loop.RunUntilDone(queue.Flush()), FailsWith(EIO));
  EXPECT_THAT(loop.RunUntilDone(std::move(first)), FailsWith(EIO));
  EXPECT_THAT(loop.RunUntilDone(queue.Write(0, {block})),
              FailsSaying("a flush failed"));
  EXPECT_THAT(loop.RunUntilDone(queue.Flush()), FailsWith(EIO));
  EXPECT_EQ(queue.counters().flushes, 1);
  EXPECT_OK(loop.RunUntilDone(queue.Read(0, block)));
}

TEST(DeviceIdTest, MultipathDeviceHasTheIdentifierOfItsPaths) {
  namespace fs = std::filesystem;
  std::string root = ::testing::TempDir() + "covey-sysfs-XXXXXX";
  ASSERT_NE(mkdtemp(root.data()), nullptr);
  fs::create_directories(root + "/dm");
  fs::create_directories(root + "/slaves/sdb/device");
  std::ofstream(root + "/dm/uuid") << "mpath-3600a\n";
  std::ofstream(root + "/slaves/sdb/device/wwid") << "naa.600a  \n";
  EXPECT_EQ(ReadDeviceId(root), "wwid:naa.600a");
  fs::remove_all(root);
}

TEST(DeviceIdTest, WithoutIdentifiersAPartitionGoesByTheNameOfItsDisk) {
  const auto same = [](const std::string& partition, const std::string& disk) {
    return IsSameDisk({.path = "/none/" + partition, .is_partition = true},
                      {.path = "/none/" + disk});
  };
  EXPECT_EQ(same("vda1", "vda"), true);
  EXPECT_EQ(same("nvme0n1p12", "nvme0n1"), true);
  EXPECT_EQ(same("vdaa1", "vda"), std::nullopt);
  EXPECT_EQ(same("vdap1", "vda"), std::nullopt);
  EXPECT_EQ(same("nvme0n11p1", "nvme0n1"), std::nullopt);
}

TEST(DeviceIdTest, OnlyIdentifiersOfOneKindTellDevicesApart) {
  EXPECT_TRUE(AreDifferentDevices("wwid:a", "wwid:b"));
  EXPECT_FALSE(AreDifferentDevices("wwid:a", "wwid:a"));
  EXPECT_FALSE(AreDifferentDevices("wwid:a", "serial:b"));
  EXPECT_FALSE(AreDifferentDevices("", "wwid:b"));
}

}  // namespace
}  // namespace covey::disk
