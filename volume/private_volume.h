#pragma once

#include "volume/transfers.h"
#include "volume/volume.h"

namespace covey::volume {

// A volume for a program that has the disks to itself. It reads the leg that a
// revive would copy from, so legs that a crash has left unequal look the same.
class PrivateVolume final : public Volume {
 public:
  // Fails as Geometry::Make, or if a disk is missing. `devices` must outlive
  // it.
  static StatusOr<std::unique_ptr<Volume>> Open(Executor& executor,
                                                const Registry& registry,
                                                uint32_t volume_id,
                                                const Devices& devices);

  explicit PrivateVolume(Transfers transfers)
      : transfers_(std::move(transfers)), scope_(transfers_.executor) {}

  uint64_t size_bytes() const override {
    return transfers_.geometry->size_bytes();
  }
  uint32_t sector_bytes() const override {
    return transfers_.geometry->sector_bytes();
  }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

 private:
  const Transfers transfers_;
  Scope scope_;
};

}  // namespace covey::volume
