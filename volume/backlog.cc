#include "volume/backlog.h"

namespace covey::volume {

Backlog::Backlog(const proto::Backlog& backlog)
    : check_(backlog.check()), progress_(backlog.progress()) {
  for (const proto::Span& span : backlog.suspect())
    suspect_.Add({span.begin(), span.end()});
}

void Backlog::Advance(const proto::SweepProgress& progress) {
  progress_ = progress;
  suspect_.Remove({0, progress.suspect_from_bytes()});
}

bool Backlog::Concerns(const Geometry& geometry, Range bytes,
                       bool writes) const {
  if (suspect_.Overlaps(bytes)) return true;
  bytes.begin = std::max(bytes.begin, progress_.watermark_bytes());
  return !bytes.empty() && (check_ == Registry::Volume::MEND ||
                            (check_ == Registry::Volume::REPORT && writes) ||
                            geometry.HasStale(bytes));
}

Transfers::Compare Backlog::CompareFor(Range bytes) const {
  if (suspect_.Overlaps(bytes) || check_ == Registry::Volume::MEND) {
    return Transfers::Compare::kMend;
  }
  return check_ == Registry::Volume::REPORT ? Transfers::Compare::kReport
                                            : Transfers::Compare::kNo;
}

proto::SweepProgress Backlog::Finished() {
  proto::SweepProgress progress;
  progress.set_watermark_bytes(UINT64_MAX);
  return progress;
}

}  // namespace covey::volume
