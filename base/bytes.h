// Numbers and bits in strings of bytes. Those past the end count as zeros.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>

namespace covey {

constexpr uint64_t ByteAt(std::string_view bytes, size_t offset) {
  return offset < bytes.size() ? static_cast<uint8_t>(bytes[offset]) : 0;
}

// The big-endian number in `count` bytes, and the little-endian one.
constexpr uint64_t BigAt(std::string_view bytes, size_t offset, size_t count) {
  uint64_t value = 0;
  for (size_t i = 0; i < count; i++)
    value = (value << 8) | ByteAt(bytes, offset + i);
  return value;
}
constexpr uint64_t LittleAt(std::string_view bytes, size_t offset,
                            size_t count) {
  uint64_t value = 0;
  while (count-- > 0) value = (value << 8) | ByteAt(bytes, offset + count);
  return value;
}

// Bit 0 is the lowest of the first byte.
constexpr bool BitAt(std::string_view bits, uint32_t index) {
  return ((ByteAt(bits, index / 8) >> (index % 8)) & 1) != 0;
}
inline void SetBit(std::string& bits, uint32_t index, bool on = true) {
  bits.resize(std::max<size_t>(bits.size(), (index / 8) + 1));
  if (BitAt(bits, index) != on)
    bits[index / 8] = static_cast<char>(bits[index / 8] ^ (1 << (index % 8)));
}

}  // namespace covey
