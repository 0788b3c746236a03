#include "disk/block_device.h"

#include <cerrno>

#include "base/refusal.h"

namespace covey::disk {

Status CheckRequest(const BlockDevice& device, uint64_t offset_bytes,
                    std::span<const Buffer> parts) {
  uint64_t length_bytes = 0;
  uint64_t all_bits = offset_bytes;
  for (const Buffer& part : parts) {
    length_bytes += part.size();
    all_bits |= part.size() | reinterpret_cast<uintptr_t>(part.data());
  }
  const uint64_t size_bytes = device.size_bytes();
  const bool aligned = all_bits % device.sector_bytes() == 0;
  if (aligned && offset_bytes <= size_bytes &&
      length_bytes <= size_bytes - offset_bytes) {
    return OkStatus();
  }
  return Refusal(EIO, "a request for %d bytes at %d is %s", length_bytes,
                 offset_bytes, aligned ? "past the end" : "not aligned");
}

}  // namespace covey::disk
