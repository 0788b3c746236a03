#pragma once

#include <vector>

#include "absl/container/btree_map.h"
#include "base/range_set.h"
#include "base/status.h"
#include "model/extent.h"
#include "proto/session.pb.h"

namespace covey::mdc {

// The parts of one file's map that a client knows.
class ExtentMap {
 public:
  // A stretch of a file that is all of one kind.
  struct Piece {
    enum class Kind : uint8_t { kHole, kUnwritten, kWritten };

    Kind kind = Kind::kHole;
    Range file;
    uint64_t volume_block = 0;  // Unless it is a hole.
    bool borrowed = false;
  };

  // The rest of `blocks`, from the first that is not known. Empty if all are.
  Range FirstUnknown(Range blocks) const;
  // The known part that starts at `block`.
  Range KnownFrom(uint64_t block) const;
  // How many known blocks lead up to `block` without a break.
  uint64_t KnownBefore(uint64_t block) const;

  // The known extents that overlap `blocks`.
  std::vector<model::Extent> Overlapping(Range blocks) const;
  // The piece that starts at `blocks.begin`, and all of them in order.
  // Requires: `blocks` are known.
  Piece FirstPiece(Range blocks) const;
  std::vector<Piece> Pieces(Range blocks) const;
  // The same, but what is borrowed counts as a hole.
  std::vector<Piece> PiecesToWrite(Range blocks) const;
  // Where on the volume the file would best go on at `block`.
  uint64_t HintFor(uint64_t block) const;

  // A change made here.
  void Apply(const model::Splice& splice);
  // What the server says, which never overrides what is known.
  void Learn(const proto::ExtentPage& page);
  void LearnEmpty() { known_.Add(kEverything); }
  void Clear() { *this = ExtentMap(); }

  uint64_t bytes() const { return extents_.size() * 2 * sizeof(model::Extent); }

 private:
  absl::btree_map<uint64_t, model::Extent> extents_;  // By the end in the file.
  RangeSet known_;
};

}  // namespace covey::mdc
