#pragma once

#include <optional>
#include <vector>

#include "base/status.h"
#include "volume/snapshot/region_map.h"
#include "volume/snapshot/spans.h"

namespace covey::snapshot {

// Fails with EINVAL unless a snapshot can have regions of that size.
Status CheckRegionSize(uint64_t region_bytes);
// The error that a dropped snapshot gives.
Status WhyDropped(const std::string& name);

// The snapshots of one volume, oldest first, and where their contents are. What
// one lacks it has in common with the next, and the last with the base. It does
// no I/O, and every range is of whole blocks unless its comment says otherwise.
class Chain {
 public:
  // What has to be done before a write: `to` is given the contents of `from`.
  struct Copy {
    proto::Place from;
    uint32_t to = 0;       // A snapshot.
    bool written = false;  // It is the one that is to be written.
    // Set if it has room for them already.
    std::optional<uint64_t> offset_bytes = {};
  };

  size_t size() const { return links_.size(); }
  const proto::Snapshot& at(size_t index) const { return links_[index].about; }
  // Fails with ENOENT, or with EIO if it has been dropped.
  StatusOr<size_t> IndexOf(uint32_t number) const;
  // Without the sizes of the repository.
  proto::SnapshotListing List() const;
  bool sealed() const { return sealed_; }

  // Where that snapshot has `bytes`, which may be any. In order.
  std::vector<proto::Place> Locate(size_t index, Range bytes) const;
  // The first few places, from `offset_bytes` on, that are not in the base.
  std::vector<proto::Place> Differences(size_t index,
                                        uint64_t offset_bytes) const;

  // The parts of `bytes` that some snapshot would read from the base.
  RangeSet Shared(Range bytes) const { return Wanted(links_.size(), bytes); }
  // Requires: it is not empty.
  std::vector<Copy> PlanBaseWrite(Range bytes) const;
  // Once these are made it may have more, until it has none.
  std::vector<Copy> PlanWrite(size_t index, Range bytes) const;

  // Returns the bytes of the repository that it frees. Fails with EUCLEAN if it
  // does not fit the chain, which is then of no further use.
  StatusOr<std::vector<Range>> Apply(const proto::SnapshotChange& change);
  // The changes that would make another chain like this one.
  proto::Transaction Describe() const;
  // More than that would take.
  uint64_t DescriptionBytes() const;
  // What the snapshots have of the repository, in no order.
  std::vector<Range> Stored() const;

 private:
  struct Link {
    proto::Snapshot about;
    RangeSet
        free;  // It reads as zeros, though older ones may use `copies` there.
    RegionMap copies = {};
  };

  // The parts of `bytes` that the first `count` snapshots use, and have no copy
  // of among them.
  RangeSet Wanted(size_t count, Range bytes) const;
  // As Locate, for whichever older snapshot looks there: nothing is free.
  std::vector<proto::Place> Trace(size_t index, Range bytes) const;
  Status Take(const proto::SnapshotChange::Taken& taken);
  Status Record(const proto::SnapshotChange::Copied& copied);
  std::vector<Range> Delete(uint32_t number);

  std::vector<Link> links_;
  std::vector<proto::Snapshot> dropped_;
  std::string damage_;
  bool sealed_ = false;
};

// Records that snapshot `number` has been given `copy`. `written` is as in
// Chain::Copy.
void AddCopied(proto::Transaction& transaction, uint32_t number, bool written,
               Extent copy);

}  // namespace covey::snapshot
