// The commands for which Linux 6.1 has no ioctl of their own. All block.
#pragma once

#include "disk/kernel_reservations.h"
#include "disk/scsi.h"

namespace covey::disk {

// Sends the command again while the disk asks for that.
Status RunScsi(KernelDevice& device, scsi::Command command);
// LOGICAL UNIT RESET.
Status ResetScsi(KernelDevice& device);

StatusOr<Reservations::State> ReadNvmeKeys(KernelDevice& device,
                                           uint32_t namespace_id);
// IOC_PR_REGISTER would only replace the key with 0, which stays registered.
Status UnregisterNvme(KernelDevice& device, uint32_t namespace_id,
                      uint64_t key);

// The meaning of what an IOC_PR_* ioctl returned, with the errnos of
// scsi::Answer. A SCSI disk's refusal comes without its reason, as EAGAIN.
Status ReservationOutcome(int result, bool is_nvme);

}  // namespace covey::disk
