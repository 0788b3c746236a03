#pragma once

#include "volume/transfers.h"

namespace covey::volume {

// What one node holds against the cluster's disks. Whoever meets a fault
// accuses the disk here, and waits while the node has the cluster drop it.
class Health {
 public:
  // Returns once each disk is dropped, or else with the error: EAGAIN if the
  // request may be tried again, since the cluster may yet drop that disk.
  Task<Status> Judge(Faults faults);
  // Does nothing unless the court is in session.
  void Accuse(const Faults& faults);

  // For the judge.
  void set_in_session(bool in_session);
  const Faults& accused() const { return accused_; }
  void Acquit(const Faults& faults, bool try_again);
  // Most voters have agreed to go on without these.
  void Convict(const Faults& faults);
  // For a node that is no member: these, and no others, are convicted.
  void Presume(const Faults& faults);
  // Takes in which disks have failed, and which have come back.
  void Configure(const Registry& registry);

  // Those that are convicted or have failed. No I/O goes to them.
  const Uuids& dropped() const { return dropped_; }
  // The convicted ones that the registry does not know of yet.
  const Faults& unrecorded() const { return unrecorded_; }
  Signal& changed() { return changed_; }

 private:
  bool in_session_ = false;
  Faults accused_;
  Faults unrecorded_;
  Uuids dropped_;
  Uuids pardoned_;  // Whose last trial may be repeated.
  Signal changed_;
};

}  // namespace covey::volume
