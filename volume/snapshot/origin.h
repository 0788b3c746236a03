#pragma once

#include "volume/snapshot/link.h"

namespace covey::snapshot {

// The volume of a live filesystem. What snapshots need is copied before it is
// overwritten.
class Origin final : public volume::Volume {
 public:
  Origin(Link& link, volume::Volume& base)
      : link_(link), base_(base), scope_(link.executor()) {}

  uint64_t size_bytes() const override { return base_.size_bytes(); }
  uint32_t sector_bytes() const override { return base_.sector_bytes(); }
  uint64_t stripe_bytes() const override { return base_.stripe_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return base_.Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return Start(scope_,
                 link_.WriteBase(base_, offset_bytes, std::move(parts)));
  }
  Future<Status> Flush() override { return base_.Flush(); }

 private:
  Link& link_;
  volume::Volume& base_;
  Scope scope_;
};

}  // namespace covey::snapshot
