#pragma once

#include "proto/mirror.pb.h"
#include "volume/transfers.h"

namespace covey::volume {

// What a mirror's master has yet to go over: first the regions that failed
// nodes may have been writing, and then, if a leg is stale or a check is due,
// all from the watermark on. It only shrinks, so an old copy errs on the safe
// side.
class Backlog {
 public:
  Backlog() = default;
  explicit Backlog(const proto::Backlog& backlog);

  bool empty() const { return suspect_.empty() && !sweeping(); }
  bool sweeping() const { return progress_.watermark_bytes() != UINT64_MAX; }
  const RangeSet& suspect() const { return suspect_; }
  const proto::SweepProgress& progress() const { return progress_; }
  void Advance(const proto::SweepProgress& progress);

  // Whether I/O there needs the master's leave.
  bool Concerns(const Geometry& geometry, Range bytes, bool writes) const;
  // The parts of `bytes` that no node writes without leave, less `equal`. Each
  // is all suspect, or not at all.
  std::vector<Range> Due(const Geometry& geometry, Range bytes,
                         const RangeSet& equal) const;
  // What reconciling that range has to do.
  Transfers::Compare CompareFor(Range bytes) const;
  // Whether what differs there is a finding of the check.
  bool Counts(Range bytes) const { return !suspect_.Overlaps(bytes); }

 private:
  RangeSet suspect_;
  Registry::Volume::Check check_ = Registry::Volume::NONE;
  proto::SweepProgress progress_ = Finished();

  static proto::SweepProgress Finished();
};

}  // namespace covey::volume
