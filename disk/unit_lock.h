#pragma once

#include "base/future.h"
#include "base/status.h"

namespace covey::disk {

// SCSI-2's reservation. While one initiator has it, the reads and writes of all
// others fail with kReservationConflict. It ends without notice if the holder's
// connection breaks, or anyone resets the disk.
class UnitLock {
 public:
  virtual ~UnitLock() = default;

  // A conflict if another has it.
  virtual Future<Status> Reserve() = 0;
  // Does nothing unless this initiator has it.
  virtual Future<Status> Release() = 0;
  // Takes it from whoever has it, by a reset.
  virtual Task<Status> Break() = 0;
};

}  // namespace covey::disk
