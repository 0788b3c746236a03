// Ranges of bytes as the messages have them.
#pragma once

#include <vector>

#include "base/buffer.h"
#include "base/range_set.h"
#include "proto/snapshot.pb.h"
#include "volume/span.h"

namespace covey::snapshot {

using Runs = google::protobuf::RepeatedField<uint64_t>;

using volume::RangeOf;
using volume::SpanOf;

// Requires: `bytes` is whole blocks.
inline void AddRun(Runs& runs, Range bytes) {
  runs.Add(bytes.begin / kBlockBytes);
  runs.Add(bytes.length() / kBlockBytes);
}

// Empty if no volume could have it.
inline Range BytesOfRun(uint64_t first_block, uint64_t length_blocks) {
  constexpr uint64_t kMostBlocks = uint64_t{1} << 50;
  if (first_block > kMostBlocks || length_blocks > kMostBlocks) return {};
  return {first_block * kBlockBytes,
          (first_block + length_blocks) * kBlockBytes};
}

inline std::vector<Range> BytesOfRuns(const Runs& runs) {
  std::vector<Range> all;
  for (int i = 0; i + 1 < runs.size(); i += 2)
    all.push_back(BytesOfRun(runs[i], runs[i + 1]));
  return all;
}

}  // namespace covey::snapshot
