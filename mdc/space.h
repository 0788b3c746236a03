#pragma once

#include <vector>

#include "base/range_set.h"
#include "base/shared_mutex.h"
#include "mdc/extent_map.h"
#include "mdc/operation_log.h"
#include "mdc/server_link.h"
#include "model/extent.h"
#include "model/limits.h"

namespace covey::mdc {

// What the server has granted ahead of need: blocks, inode numbers, and credit
// for metadata. With these a client can promise success without asking.
class Space {
 public:
  // Blocks that are set aside, though not yet chosen.
  class Reservation {
   public:
    explicit Reservation(Space& space) : space_(space) {}
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation() { space_.Unreserve(blocks_); }

    // ENOSPC if the filesystem does not have that many.
    Task<Status> GrowTo(uint64_t blocks);
    // The caller must Allocate or Unreserve these.
    void Commit(uint64_t blocks);

   private:
    Space& space_;
    uint64_t blocks_ = 0;
  };

  // As Volume::stripe_bytes.
  Space(ServerLink& link, OperationLog& log, uint64_t stripe_bytes)
      : link_(link), log_(log), stripe_blocks_(BlocksFor(stripe_bytes)) {}

  // Chooses reserved blocks for `hole` in a file, from volume block `hint` on
  // if that is possible.
  std::vector<model::Extent> Allocate(Range hole, uint64_t hint);
  // Gives each hole among `pieces` of a file a place. It stays of kind kHole.
  std::vector<ExtentMap::Piece> Place(
      const ExtentMap& extents, const std::vector<ExtentMap::Piece>& pieces);
  // Takes those places back. Requires: the server has not heard of them.
  void Unplace(const std::vector<ExtentMap::Piece>& placed);
  void Unreserve(uint64_t blocks) { reserved_ -= blocks; }

  // Pays for a new record. On success TakeInodeNumber may be called once,
  // before the task next suspends.
  Task<Status> Charge(uint64_t bytes) { return Pay(bytes, false); }
  // Pays for splitting an extent.
  Task<Status> ChargeSplit() { return Pay(0, /*for_extents=*/true); }
  model::InodeId TakeInodeNumber() { return inodes_.begin++; }

  uint64_t spare_blocks() const { return granted_.total() - reserved_; }
  // Gives the server what nobody here has reserved or is waiting for.
  void ReturnSpare();

  // The store has the rest.
  void Describe(proto::ClientManifest& manifest) const;
  // After a failure: forgets every grant. Requires: nothing is reserved.
  void Restart();

 private:
  static constexpr uint64_t kFirstGrantBlocks = BlocksFor(4 * kMiB);
  static constexpr uint64_t kLargestGrantBlocks = BlocksFor(512 * kMiB);

  Task<Status> Reserve(uint64_t blocks);
  Task<Status> Pay(uint64_t bytes, bool for_extents);
  Range Choose(Range hole, uint64_t hint) const;
  Range Align(Range run, Range hole) const;

  ServerLink& link_;
  OperationLog& log_;
  const uint64_t stripe_blocks_;
  RangeSet granted_;
  uint64_t reserved_ = 0;
  uint64_t awaited_ = 0;
  uint64_t next_grant_blocks_ = kFirstGrantBlocks;
  Range inodes_;
  uint64_t credit_bytes_ = 0;
  SharedMutex asking_for_space_;
  SharedMutex asking_for_credit_;
};

}  // namespace covey::mdc
