#pragma once

#include "base/range_set.h"
#include "disk/block_device.h"

namespace covey::disk {

// A range of another device, which must outlive it. No request gets outside.
class Window final : public BlockDevice {
 public:
  // Requires: `bytes` is whole sectors of `device`.
  Window(BlockDevice& device, Range bytes);

  Range bytes() const { return bytes_; }
  void Enlarge(uint64_t size_bytes) { bytes_.end = bytes_.begin + size_bytes; }

  uint64_t size_bytes() const override { return bytes_.length(); }
  uint32_t sector_bytes() const override { return device_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override { return device_.Flush(); }
  bool doubtful() const override { return device_.doubtful(); }

 private:
  BlockDevice& device_;
  Range bytes_;
};

}  // namespace covey::disk
