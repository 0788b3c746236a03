#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "base/buffer.h"
#include "base/future.h"
#include "base/status.h"

namespace covey::disk {

// An array of sectors that other nodes may be using too. Nothing is cached on
// this side: a read sees every write that any node has completed.
//
// Offsets, and the sizes and addresses of buffers, are multiples of
// sector_bytes(). Requests may be of any length, run in parallel and finish in
// any order. One that fails, in whole or part, gives EIO and names the cause;
// but a write or flush that a reservation refuses gives EBADE.
class BlockDevice {
 public:
  virtual ~BlockDevice() = default;

  virtual uint64_t size_bytes() const = 0;
  // 512 or 4096. A power cut tears writes only between sectors.
  virtual uint32_t sector_bytes() const = 0;

  virtual Future<Status> Read(uint64_t offset_bytes, Buffer into) = 0;
  // Writes `parts` one after the other. They must not change meanwhile.
  virtual Future<Status> Write(uint64_t offset_bytes,
                               std::vector<Buffer> parts) = 0;
  // Makes every write that has completed survive a power cut.
  virtual Future<Status> Flush() = 0;

  // Whether it has been out of reach, and may have lost unflushed writes, so
  // that what is read from it is not to be trusted yet.
  virtual bool doubtful() const { return false; }
};

// Fails with EIO unless `parts` at `offset_bytes` are aligned and in `device`.
Status CheckRequest(const BlockDevice& device, uint64_t offset_bytes,
                    std::span<const Buffer> parts);

}  // namespace covey::disk
