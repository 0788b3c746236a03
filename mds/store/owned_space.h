#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "base/buffer.h"
#include "base/range_set.h"
#include "base/status.h"
#include "mds/store/space_pool.h"

namespace covey::mds::store {

// The blocks that the store owns, and the rules by which it grows and shrinks.
// Some are kept spare, as a reserve for recovery and compaction when there is
// no pool or the pool is empty. Not thread-safe.
class OwnedSpace {
 public:
  // What a new store owns, from the start of the volume.
  static constexpr uint64_t kInitialBlocks = BlocksFor(24 * kMiB);

  // Adds blocks as spare, and marks blocks as in use.
  void Own(Range blocks);
  void Use(Range blocks) { spare_.Exclude(blocks); }

  void Share(std::shared_ptr<SpacePool> pool);

  // Gives all of `length_blocks`, or ENOSPC.
  StatusOr<std::vector<Range>> Allocate(uint64_t length_blocks);
  // Requires: nothing durable refers to `runs`.
  void Free(const std::vector<Range>& runs);

  // Giving back takes two steps, between which the caller makes it durable that
  // the runs are no longer owned.
  bool HasSurplus() const;
  std::vector<Range> DisownSurplus();
  void GiveBack(const std::vector<Range>& runs);

  const RangeSet& owned() const { return owned_; }
  std::vector<Range> SpareBlocks() const { return spare_.Longest(SIZE_MAX); }
  uint64_t HeadroomBlocks() const;

 private:
  uint64_t used_blocks() const;
  uint64_t ReserveBlocks() const;
  // How many blocks are lacking for `wanted` to be spare.
  uint64_t Shortfall(uint64_t wanted) const;

  RangeSet owned_;
  SpacePool spare_;
  std::shared_ptr<SpacePool> pool_;
};

}  // namespace covey::mds::store
