#pragma once

#include <optional>
#include <string>

#include "cms/view.h"
#include "fence/shared_disk.h"

namespace covey::fence {

struct Victim {
  uint32_t slot = 0;
  SlotRecord record;
  Duration silence;     // For how long its disk heartbeat has stood still.
  Duration pursued;     // Since the first attempt to fence it.
  Duration timeout;     // The cluster's heartbeat time-out.
  bool leased = false;  // It may be running, and believe that it is a member.

  std::string name() const { return NameOf(record, slot); }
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
  virtual std::string Compare() const { return {}; }
  // Called once, before this node asks to join. An error keeps it out. For a
  // mechanism that is added later, an error is only a warning.
  virtual Task<Status> Prepare() { co_return OkStatus(); }

  // Puts this node under the mechanism, or back under it after a disk has lost
  // its keys. `alone` if it is about to form a cluster.
  // Requires: it is a member, or no member is alive.
  virtual Task<Status> Join(uint32_t /*slot*/, bool /*alone*/) {
    co_return OkStatus();
  }
  // Whether it could fence now. ENOLINK if it must Join again, and
  // disk::kReservationConflict if this node has been fenced.
  virtual Task<Status> Check() { co_return OkStatus(); }
  // Whether it could fence that node, found out without harming it. None if
  // there is nothing to find out.
  virtual Task<std::optional<Status>> Test(std::string /*node*/) {
    co_return std::nullopt;
  }
  // What it has found to be wrong in the background.
  virtual Status trouble() const { return OkStatus(); }

  // Whether it acts on whichever host has a node's name. Only a leader uses it,
  // and never on the name of a member.
  virtual bool is_device() const { return false; }
  // Whether its order takes effect even if this node has been replaced as the
  // leader by the time that it arrives.
  virtual bool is_blind() const { return is_device(); }
  // An error says why there is no proof yet. It is tried again. EINPROGRESS if
  // there soon will be, so that later steps are to wait.
  virtual Task<StatusOr<Proof>> Fence(const Victim& victim) = 0;
  // Every mechanism of its step has given proof.
  virtual void Conclude() {}
  // Undoes a fence, if there is one. Requires: no old I/O of that node is left.
  virtual Task<Status> Lift(std::string /*node*/) { co_return OkStatus(); }
  // How long one attempt may take, before the next mechanism has its turn.
  virtual Duration patience() const { return 10s; }

  // This node has left. `last` if no other that it knows of can be running.
  virtual Task<Status> Unjoin(bool /*last*/) { co_return OkStatus(); }
  // This incarnation is over, or the mechanism has been dropped: stops whatever
  // runs in the background.
  virtual void Exit() {}
};

}  // namespace covey::fence
