#include "tests/support/scratch_disk.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/blkpg.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include <cerrno>

#include "base/log.h"
#include "base/status.h"

namespace covey::testing {

ScratchImage::ScratchImage(uint64_t size_bytes)
    : path_(::testing::TempDir() + "covey-image-XXXXXX"),
      fd_(mkostemp(path_.data(), O_CLOEXEC)) {
  Resize(size_bytes);
}

ScratchImage::~ScratchImage() { unlink(path_.c_str()); }

void ScratchImage::Resize(uint64_t size_bytes) const {
  COVEY_CHECK(ftruncate(fd(), static_cast<off_t>(size_bytes)) == 0);
}

std::string ScratchImage::Peek(uint64_t offset_bytes,
                               size_t length_bytes) const {
  std::string bytes(length_bytes, '\0');
  COVEY_CHECK(pread(fd(), bytes.data(), length_bytes,
                    static_cast<off_t>(offset_bytes)) == std::ssize(bytes));
  return bytes;
}

void ScratchImage::Poke(uint64_t offset_bytes, std::string_view bytes) const {
  COVEY_CHECK(pwrite(fd(), bytes.data(), bytes.size(),
                     static_cast<off_t>(offset_bytes)) == std::ssize(bytes));
}

LoopDevice::LoopDevice(const std::string& image, uint32_t sector_bytes) {
  const UniqueFd control(open("/dev/loop-control", O_RDWR | O_CLOEXEC));
  // A description of its own, so that the device shares nothing with the test.
  const UniqueFd file(open(image.c_str(), O_RDWR | O_CLOEXEC));
  loop_config config = {};
  config.fd = file.get();
  config.block_size = sector_bytes;
  config.info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_PARTSCAN;
  while (true) {
    const int number = ioctl(control.get(), LOOP_CTL_GET_FREE);
    COVEY_CHECK(number >= 0);
    path_ = "/dev/loop" + std::to_string(number);
    fd_ = UniqueFd(open(path_.c_str(), O_RDWR | O_CLOEXEC));
    if (ioctl(fd_.get(), LOOP_CONFIGURE, &config) == 0) return;
    COVEY_CHECK(errno == EBUSY);  // Another process took it first.
  }
}

std::string LoopDevice::AddPartition(uint64_t offset_bytes,
                                     uint64_t length_bytes) const {
  blkpg_partition partition = {.start = static_cast<int64_t>(offset_bytes),
                               .length = static_cast<int64_t>(length_bytes),
                               .pno = 1};
  blkpg_ioctl_arg request = {.op = BLKPG_ADD_PARTITION,
                             .datalen = sizeof partition,
                             .data = &partition};
  COVEY_CHECK(ioctl(fd_.get(), BLKPG, &request) == 0);
  return path_ + "p1";
}

}  // namespace covey::testing
