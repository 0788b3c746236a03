#pragma once

#include <algorithm>

#include "base/future.h"
#include "base/runtime.h"

namespace covey::cms {

// The time until which no other node will be given what this one holds.
class Lease {
 public:
  explicit Lease(const Clock& clock, Instant expiry = {})
      : clock_(clock), expiry_(expiry) {}

  bool valid() const { return clock_.Now() < expiry_; }
  Instant expiry() const { return expiry_; }

  void Extend(Instant expiry) {
    if (expiry <= expiry_) return;
    expiry_ = expiry;
    changed_.NotifyAll();
  }
  void Limit(Instant expiry) { expiry_ = std::min(expiry_, expiry); }
  void Revoke() {
    expiry_ = {};
    changed_.NotifyAll();
  }

  // Whoever waits for a renewal may also be woken for another's sake.
  Signal& changed() { return changed_; }

 private:
  const Clock& clock_;
  Instant expiry_;
  Signal changed_;
};

}  // namespace covey::cms
