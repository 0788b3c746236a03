#pragma once

#include "disk/window.h"
#include "volume/volume.h"

namespace covey::volume {

// Slices start on a multiple of this, which suits any array's stripes.
constexpr uint64_t kSliceAlignmentBytes = kMiB;

// A volume that is one range of one disk, which must outlive it.
class Slice final : public Volume {
 public:
  // Requires: `bytes` is whole blocks of `disk`.
  Slice(disk::BlockDevice& disk, Range bytes) : window_(disk, bytes) {}

  uint64_t size_bytes() const override { return window_.size_bytes(); }
  uint32_t sector_bytes() const override { return window_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return window_.Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return window_.Write(offset_bytes, std::move(parts));
  }
  Future<Status> Flush() override { return window_.Flush(); }

 private:
  disk::Window window_;
};

}  // namespace covey::volume
