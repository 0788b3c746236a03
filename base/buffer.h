#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string_view>

namespace covey {

constexpr uint64_t kKiB = 1024;
constexpr uint64_t kMiB = 1024 * kKiB;
constexpr uint64_t kGiB = 1024 * kMiB;

// The unit of allocation, and an alignment that suits every disk.
constexpr uint64_t kBlockBytes = 4 * kKiB;

constexpr uint64_t RoundDown(uint64_t value, uint64_t unit) {
  return value - (value % unit);
}
constexpr uint64_t RoundUp(uint64_t value, uint64_t unit) {
  return RoundDown(value + unit - 1, unit);
}
// The number of blocks that `bytes` occupy.
constexpr uint64_t BlocksFor(uint64_t bytes) {
  return RoundUp(bytes, kBlockBytes) / kBlockBytes;
}

// A view of shared memory that is aligned for direct I/O. Copies and slices
// keep the memory alive, so a disk can finish a request that was abandoned.
class Buffer {
 public:
  Buffer() = default;

  static Buffer Uninitialized(size_t size);
  static Buffer Zeroed(size_t size);
  static Buffer CopyOf(std::string_view bytes);

  Buffer Slice(size_t offset, size_t size) const;

  char* data() const { return data_.get(); }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::span<char> span() const { return {data(), size_}; }
  std::string_view view() const { return {data(), size_}; }
  // Whether it starts on a block boundary, as a slice need not.
  bool aligned() const {
    return reinterpret_cast<uintptr_t>(data()) % kBlockBytes == 0;
  }
  // Whether another Buffer refers to any part of the same memory.
  bool shared() const { return data_.use_count() > 1; }

 private:
  std::shared_ptr<char> data_;
  size_t size_ = 0;
};

inline uint64_t SizeOf(std::span<const Buffer> parts) {
  uint64_t bytes = 0;
  for (const Buffer& part : parts) bytes += part.size();
  return bytes;
}

}  // namespace covey
