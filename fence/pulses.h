#pragma once

#include <map>

#include "base/runtime.h"
#include "proto/disk.pb.h"

namespace covey::fence {

// For how long disk heartbeats have been seen to stand still.
class Pulses {
 public:
  explicit Pulses(const Clock& clock) : clock_(clock) {}

  // `record` has come from a read that began at `read_at`, and has just ended.
  Duration Silence(uint32_t slot, const disk::SlotRecord& record,
                   Instant read_at) {
    const Beat beat = {record.incarnation(), record.heartbeat()};
    const auto [it, is_new] = pulses_.try_emplace(slot);
    Pulse& pulse = it->second;
    if (is_new || pulse.beat != beat) pulse = {beat, clock_.Now(), !is_new};
    return std::max<Duration>(read_at - pulse.since, 0s);
  }
  // The silence so far does not count.
  void Restart() {
    for (auto& [slot, pulse] : pulses_) pulse.since = clock_.Now();
  }
  // Whether it has been seen to change.
  bool HasBeaten(uint32_t slot) const {
    return pulses_.contains(slot) && pulses_.at(slot).changed;
  }

 private:
  using Beat = std::pair<uint64_t, uint64_t>;
  struct Pulse {
    Beat beat;
    Instant since;
    bool changed = false;
  };

  const Clock& clock_;
  std::map<uint32_t, Pulse> pulses_;
};

}  // namespace covey::fence
