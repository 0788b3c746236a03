#include "disk/window.h"

#include <cerrno>

#include "base/refusal.h"

namespace covey::disk {

Window::Window(BlockDevice& device, Range bytes)
    : device_(device), bytes_(bytes) {
  COVEY_CHECK(bytes.begin <= bytes.end && bytes.end <= device.size_bytes());
  COVEY_CHECK((bytes.begin | bytes.end) % device.sector_bytes() == 0);
}

Future<Status> Window::Read(uint64_t offset_bytes, Buffer into) {
  Status valid = CheckRequest(*this, offset_bytes, {&into, 1});
  if (!valid.ok()) return Ready(std::move(valid));
  return device_.Read(bytes_.begin + offset_bytes, std::move(into));
}

Future<Status> Window::Write(uint64_t offset_bytes, std::vector<Buffer> parts) {
  Status valid = CheckRequest(*this, offset_bytes, parts);
  if (!valid.ok()) return Ready(std::move(valid));
  return device_.Write(bytes_.begin + offset_bytes, std::move(parts));
}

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
