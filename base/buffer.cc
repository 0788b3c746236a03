#include "base/buffer.h"

#include <algorithm>
#include <bit>
#include <cstdlib>
#include <map>
#include <mutex>
#include <vector>

#include "base/status.h"

namespace covey {
namespace {

// malloc gives large blocks back to the kernel, and faulting them in again
// costs more than the I/O that they are for. So some are kept.
class Recycler {
 public:
  static constexpr size_t kSmallestBytes = 64 * kKiB;
  static constexpr size_t kMostKeptBytes = 48 * kMiB;

  // Rounds up by at most an eighth, so that few sizes occur.
  static size_t CapacityFor(size_t size) {
    return RoundUp(size, std::max(kBlockBytes, std::bit_floor(size) / 8));
  }

  char* Take(size_t capacity) {
    if (capacity >= kSmallestBytes) {
      const std::scoped_lock lock(mutex_);
      if (std::vector<char*>& spare = spare_[capacity]; !spare.empty()) {
        char* memory = spare.back();
        spare.pop_back();
        kept_bytes_ -= capacity;
        return memory;
      }
    }
    void* memory = std::aligned_alloc(kBlockBytes, capacity);
    COVEY_CHECK(memory != nullptr);
    return static_cast<char*>(memory);
  }

  void Give(char* memory, size_t capacity) {
    if (capacity >= kSmallestBytes) {
      const std::scoped_lock lock(mutex_);
      if (kept_bytes_ + capacity <= kMostKeptBytes) {
        spare_[capacity].push_back(memory);
        kept_bytes_ += capacity;
        return;
      }
    }
    std::free(memory);
  }

 private:
  std::mutex mutex_;  // Guards the rest.
  std::map<size_t, std::vector<char*>> spare_;
  size_t kept_bytes_ = 0;
};

Recycler& TheRecycler() {
  static Recycler& recycler = *new Recycler;  // Outlives every Buffer.
  return recycler;
}

}  // namespace

Buffer Buffer::Uninitialized(size_t size) {
  Buffer buffer;
  if (size == 0) return buffer;
  const size_t capacity = Recycler::CapacityFor(size);
  buffer.data_.reset(TheRecycler().Take(capacity), [capacity](char* memory) {
    TheRecycler().Give(memory, capacity);
  });
  buffer.size_ = size;
  return buffer;
}

Buffer Buffer::Zeroed(size_t size) {
  Buffer buffer = Uninitialized(size);
  std::ranges::fill(buffer.span(), 0);
  return buffer;
}

Buffer Buffer::CopyOf(std::string_view bytes) {
  Buffer buffer = Uninitialized(bytes.size());
  std::ranges::copy(bytes, buffer.data());
  return buffer;
}

Buffer Buffer::Slice(size_t offset, size_t size) const {
  COVEY_CHECK(offset <= size_ && size <= size_ - offset);
  Buffer slice;
  slice.data_ = std::shared_ptr<char>(data_, data() + offset);
  slice.size_ = size;
  return slice;
}

}  // namespace covey
