#pragma once

#include <optional>
#include <string>

#include "cms/view.h"
#include "fence/shared_disk.h"

namespace covey::fence {

struct Victim {
  uint32_t slot = 0;
  SlotRecord record;
  Duration silence;  // For how long its disk heartbeat has stood still.
  Duration pursued;  // Since the first attempt to fence it.
  Duration timeout;  // The cluster's heartbeat time-out.
};

// That a node can no longer write.
struct Proof {
  std::string how;
  bool stopped = false;  // Nor can it read: nobody need wait for its lease.
};

// One way to keep a node off the disks. All calls may be cancelled.
class Mechanism {
 public:
  virtual ~Mechanism() = default;

  // A node may join only if this is the same for it as for the cluster. It
  // is empty for a mechanism that any node can use, which may therefore be
  // added or dropped while nodes run.
  virtual std::string Compare() const = 0;

  // Puts this node under the mechanism, or back under it after a disk has lost
  // its keys. `alone` if it is about to form a cluster.
  // Requires: it is a member, or no member is alive.
  virtual Task<Status> Join(uint32_t /*slot*/, bool /*alone*/) {
    co_return OkStatus();
  }
  // Whether it could fence now. ENOLINK if it must Join again, and
  // disk::kReservationConflict if this node has been fenced.
  virtual Task<Status> Check() { co_return OkStatus(); }
  // None if that quorum device is not this mechanism's. Otherwise as
  // Keys::Race.
  virtual Task<std::optional<StatusOr<bool>>> Race(uint32_t /*device*/,
                                                   cms::Slots /*losers*/) {
    co_return std::nullopt;
  }
  // An error says why there is no proof yet. It is tried again.
  virtual Task<StatusOr<Proof>> Fence(const Victim& victim) = 0;
  // How long one attempt may take, before the next mechanism has its turn.
  virtual Duration patience() const { return 10s; }
  // This node has left, and no other that it knows of can be running.
  virtual Task<Status> Unjoin() { co_return OkStatus(); }
  // This incarnation is over: stops whatever runs in the background.
  virtual void Exit() {}
};

}  // namespace covey::fence
