#include "disk/io_engine.h"

#include <cerrno>

namespace covey::disk {

bool Transfer::Advance(int64_t result) {
  if (result == -EINTR || result == -EAGAIN) return false;
  if (result < 0) outcome = PosixError(static_cast<int>(-result));
  if (result < 0 || kind == Kind::kFlush) return true;
  if (result == 0) {
    outcome = PosixError(EIO, "the disk has shrunk since it was opened");
    return true;
  }
  offset_bytes += result;
  size_t moved = result;
  auto next = vectors.begin();
  for (; next != vectors.end() && moved >= next->iov_len; ++next) {
    moved -= next->iov_len;
  }
  if (next == vectors.end()) return true;
  next->iov_base = static_cast<char*>(next->iov_base) + moved;
  next->iov_len -= moved;
  vectors.erase(vectors.begin(), next);
  return false;
}

}  // namespace covey::disk
