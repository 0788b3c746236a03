#pragma once

#include <sys/uio.h>

#include <span>

namespace covey::disk {

inline size_t BytesIn(std::span<const iovec> vectors) {
  size_t bytes = 0;
  for (const iovec& vector : vectors) bytes += vector.iov_len;
  return bytes;
}

}  // namespace covey::disk
