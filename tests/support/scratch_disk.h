// Real images and loop devices that go away with their test.
#pragma once

#include <string>
#include <string_view>

#include "base/unique_fd.h"

namespace covey::testing {

// A sparse file in the temporary folder.
class ScratchImage {
 public:
  explicit ScratchImage(uint64_t size_bytes);
  ~ScratchImage();

  const std::string& path() const { return path_; }
  int fd() const { return fd_.get(); }

  void Resize(uint64_t size_bytes) const;
  std::string Peek(uint64_t offset_bytes, size_t length_bytes) const;
  void Poke(uint64_t offset_bytes, std::string_view bytes) const;

 private:
  std::string path_;
  UniqueFd fd_;
};

// The kernel detaches it at the last close, even if the test is killed.
class LoopDevice {
 public:
  explicit LoopDevice(const std::string& image, uint32_t sector_bytes = 512);
  LoopDevice(int file_fd, uint32_t sector_bytes)
      : LoopDevice("/proc/self/fd/" + std::to_string(file_fd), sector_bytes) {}

  const std::string& path() const { return path_; }
  // Adds partition 1, whatever the disk's table says, and returns its path.
  std::string AddPartition(uint64_t offset_bytes, uint64_t length_bytes) const;

 private:
  std::string path_;
  UniqueFd fd_;
};

}  // namespace covey::testing
