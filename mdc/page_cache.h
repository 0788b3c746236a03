#pragma once

#include <vector>

#include "absl/container/btree_map.h"
#include "base/buffer.h"
#include "base/range_set.h"

namespace covey::mdc {

// The blocks of one file that a client has in memory. Bytes in the cache never
// change, so a write to the disk can use them while newer ones take their
// place. Those beyond the end of the file are zeros.
class PageCache {
 public:
  struct Segment {
    Range blocks;
    Buffer bytes;
    uint64_t version = 0;  // Of the Write that made it. 0 if it is clean.
  };

  // Replaces whole blocks with dirty ones.
  void Write(uint64_t first_block, Buffer bytes);
  // Copies in clean blocks, where there are none yet.
  void Fill(uint64_t first_block, const Buffer& bytes);
  // Those up to `version` are on the disk now.
  void MarkClean(uint64_t version);
  void Drop(Range blocks);
  void DropClean();

  // What is here of `blocks`, clipped and in order.
  std::vector<Segment> Within(Range blocks) const;
  const RangeSet& dirty() const { return dirty_; }
  uint64_t version() const { return version_; }
  uint64_t clean_bytes() const {
    return (cached_blocks_ - dirty_.total()) * kBlockBytes;
  }

 private:
  void Insert(Segment segment);
  static Segment Clip(const Segment& segment, Range blocks);

  absl::btree_map<uint64_t, Segment> segments_;  // By their ends.
  RangeSet dirty_;
  uint64_t cached_blocks_ = 0;
  uint64_t version_ = 0;
};

}  // namespace covey::mdc
