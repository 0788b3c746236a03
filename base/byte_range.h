// Arithmetic on ranges of bytes.
#pragma once

#include "base/buffer.h"
#include "base/range_set.h"

namespace covey {

// The blocks that some bytes of a file lie in.
constexpr Range BlocksOf(Range bytes) {
  return {bytes.begin / kBlockBytes, BlocksFor(bytes.end)};
}

// Those that they fill.
constexpr Range WholeBlocksOf(Range bytes) {
  return {BlocksFor(bytes.begin), bytes.end / kBlockBytes};
}

// To the multiples of `unit` around it, or within it.
inline Range Widen(Range bytes, uint64_t unit) {
  return {RoundDown(bytes.begin, unit), RoundUp(bytes.end, unit)};
}

inline Range Narrow(Range bytes, uint64_t unit) {
  return {RoundUp(bytes.begin, unit), RoundDown(bytes.end, unit)};
}

// Those `bytes` of a file or disk, from a buffer that starts at `offset_bytes`.
inline Buffer PartOf(const Buffer& all, uint64_t offset_bytes, Range bytes) {
  return all.Slice(bytes.begin - offset_bytes, bytes.length());
}

}  // namespace covey
