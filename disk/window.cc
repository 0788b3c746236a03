#include "disk/window.h"

#include <cerrno>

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

}  // namespace covey::disk
