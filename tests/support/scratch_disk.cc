#include "tests/support/scratch_disk.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/blkpg.h>
#include <linux/loop.h>
#include <spawn.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>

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

std::string OutputOf(std::vector<std::string> arguments) {
  std::vector<char*> pointers;
  pointers.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  const UniqueFd capture(memfd_create("output", MFD_CLOEXEC));
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, capture.get(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, capture.get(), STDERR_FILENO);
  pid_t child = 0;
  COVEY_CHECK(posix_spawnp(&child, pointers[0], &actions, nullptr,
                           pointers.data(), environ) == 0);
  posix_spawn_file_actions_destroy(&actions);
  int status = 0;
  COVEY_CHECK(waitpid(child, &status, 0) == child);
  std::string output(lseek(capture.get(), 0, SEEK_END), '\0');
  COVEY_CHECK(pread(capture.get(), output.data(), output.size(), 0) ==
              std::ssize(output));
  if (status != 0) LogError("%s failed: %s", arguments[0], output);
  COVEY_CHECK(status == 0);
  return output;
}

}  // namespace covey::testing
