#include "volume/open_volume.h"

#include "disk/label.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"

namespace covey::volume {
namespace {

using testing::FailsSaying;
using testing::FailsWith;

class OpenVolumeTest : public ::testing::Test {
 protected:
  OpenVolumeTest() {
    slice_.set_id(3);
    slice_.set_disk_uuid(label_.disk_uuid());
    slice_.set_offset_bytes(32 * kMiB);
    slice_.set_length_bytes(kMiB);
    registry_.add_volumes()->set_id(1);
    registry_.mutable_volumes(0)->mutable_layout()->set_slice_id(3);
  }

  StatusOr<std::unique_ptr<Volume>> Open() {
    const MemberDisk members[] = {{label_, disk_}};
    return OpenVolume(registry_, 1, members);
  }

  testing::SimRuntime sim_;
  testing::MemoryDisk disk_{sim_.runtime(), 64 * kMiB};
  disk::Label label_ = disk::NewLabel(64 * kMiB, "cluster", "disk", "");
  disk::Registry registry_;
  disk::Registry::Slice& slice_ = *registry_.add_slices();
};

TEST_F(OpenVolumeTest, WritesLandInTheSliceAndNeverBeyond) {
  ASSERT_OK_AND_ASSIGN(const auto volume, Open());
  const Buffer block = Buffer::CopyOf(std::string(kBlockBytes, 'x'));
  EXPECT_OK(sim_.RunUntilDone(volume->Write(0, {block})));
  EXPECT_EQ(disk_.Peek((32 * kMiB) - 1, 2), std::string("\0x", 2));
  EXPECT_THAT(
      sim_.RunUntilDone(volume->Write(kMiB - kBlockBytes, {block, block})),
      FailsWith(EIO));
  EXPECT_EQ(disk_.counters().writes, 1);
}

TEST_F(OpenVolumeTest, MisplacedSliceIsRefused) {
  for (const uint64_t offset :
       {kMiB, (32 * kMiB) + 4096, 64 * kMiB, 0 - kMiB}) {
    slice_.set_offset_bytes(offset);
    EXPECT_THAT(Open(), FailsWith(EUCLEAN)) << offset;
  }
}

TEST_F(OpenVolumeTest, MissingDiskAndUnknownLayoutAreNamed) {
  slice_.set_disk_uuid("other");
  EXPECT_THAT(Open(), FailsSaying("disk other is missing"));
  registry_.mutable_volumes(0)->clear_layout();
  EXPECT_THAT(Open(), FailsWith(EPROTONOSUPPORT));
}

TEST_F(OpenVolumeTest, OnlyASoleFilesystemNeedsNoName) {
  registry_.add_filesystems()->set_name("a");
  EXPECT_EQ(FindFilesystem(registry_, "")->name(), "a");
  registry_.add_filesystems()->set_name("b");
  EXPECT_EQ(FindFilesystem(registry_, "b")->name(), "b");
  EXPECT_THAT(FindFilesystem(registry_, ""), FailsSaying("one of: a, b"));
  EXPECT_THAT(FindFilesystem(registry_, "c"), FailsSaying("no filesystem 'c'"));
}

}  // namespace
}  // namespace covey::volume
