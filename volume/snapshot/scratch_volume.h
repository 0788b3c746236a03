#pragma once

#include <map>

#include "base/range_set.h"
#include "volume/volume.h"

namespace covey::snapshot {

// Keeps in memory what is written to another volume. With it the store of a
// read-only snapshot can recover and note its clients, and leave no trace.
// Requests are of whole blocks.
class ScratchVolume final : public volume::Volume {
 public:
  ScratchVolume(Executor& executor, volume::Volume& inner)
      : inner_(inner), scope_(executor) {}

  uint64_t size_bytes() const override { return inner_.size_bytes(); }
  uint32_t sector_bytes() const override { return kBlockBytes; }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override { return Ready(OkStatus()); }

 private:
  volume::Volume& inner_;
  RangeSet written_;
  std::map<uint64_t, std::string> blocks_;  // By offset.
  Scope scope_;
};

}  // namespace covey::snapshot
