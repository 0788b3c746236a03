// Reservations on SCSI, dm-multipath and NVMe disks that the kernel drives.
#pragma once

#include <memory>
#include <string>

#include "absl/functional/any_invocable.h"
#include "base/runtime.h"
#include "disk/reservations.h"
#include "disk/unit_lock.h"

namespace covey::disk {

struct KernelDevice {
  std::string name;  // Errors start with it.
  std::string device_id;
  bool is_multipath = false;
  bool read_only = false;
  // ioctl(2) on the whole disk, returning minus the errno if that fails. It is
  // called from one thread at a time, and may block.
  absl::AnyInvocable<int(uint64_t request, void* argument)> ioctl;
};

// Null if the device has none, or this user may not ask it. Blocks to find out;
// later commands run on a thread of their own.
//
// The kernel has one key for the whole host. So while one object is registered,
// Register fails with EBUSY in every other.
std::unique_ptr<Reservations> OpenKernelReservations(Executor& executor,
                                                     KernelDevice device);

// Null for a multipath device, where one path would shut out the others. Any
// other that is not SCSI fails each call with EOPNOTSUPP.
std::unique_ptr<UnitLock> NewKernelUnitLock(Executor& executor,
                                            KernelDevice device);

}  // namespace covey::disk
