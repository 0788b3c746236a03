#include "tests/support/freezer.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/wait.h>

#include "base/buffer.h"
#include "base/status.h"
#include "tests/support/output_of.h"

namespace covey::testing {
namespace {

// Nothing can kill a process that waits for a frozen filesystem.
[[noreturn]] void ThawWhenOrphaned(int lifeline, int root) {
  setsid();
  dup2(lifeline, STDIN_FILENO);
  dup2(root, STDOUT_FILENO);
  closefrom(STDERR_FILENO);
  char byte = 0;
  while (read(STDIN_FILENO, &byte, 1) < 0) {
  }
  ioctl(STDOUT_FILENO, FITHAW, 0);
  _exit(0);
}

}  // namespace

FreezableImage::FreezableImage(uint64_t size_bytes)
    : backing_(size_bytes + (32 * kMiB)),
      folder_(::testing::TempDir() + "covey-freezer-XXXXXX") {
  COVEY_CHECK(mkdtemp(folder_.data()) != nullptr);
  OutputOf({"mkfs.ext4", "-q", "-O", "^has_journal", backing_.path()});
  const LoopDevice device(backing_.fd(), 512);
  OutputOf({"mount", device.path(), folder_});
  OutputOf({"truncate", "--size", std::to_string(size_bytes), path()});
  root_ = UniqueFd(open(folder_.c_str(), O_RDONLY | O_CLOEXEC));

  int ends[2];
  COVEY_CHECK(pipe2(ends, O_CLOEXEC) == 0);
  const UniqueFd watched(ends[0]);
  lifeline_ = UniqueFd(ends[1]);
  guard_ = fork();
  COVEY_CHECK(guard_ >= 0);
  if (guard_ == 0) ThawWhenOrphaned(watched.get(), root_.get());
}

FreezableImage::~FreezableImage() {
  lifeline_ = UniqueFd();
  waitpid(guard_, nullptr, 0);
  root_ = UniqueFd();
  OutputOf({"umount", "--lazy", folder_});
  rmdir(folder_.c_str());
}

void FreezableImage::Freeze() const {
  COVEY_CHECK(ioctl(root_.get(), FIFREEZE, 0) == 0);
}

void FreezableImage::Thaw() const { ioctl(root_.get(), FITHAW, 0); }

}  // namespace covey::testing
