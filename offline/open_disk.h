// Opens a disk that mkfs has formatted.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/task.h"
#include "disk/disk.h"
#include "disk/window.h"
#include "proto/disk.pb.h"

namespace covey::offline {

enum class Access : uint8_t {
  kInspect,   // Read-only and with no lock, beside whoever else uses the disk.
  kNode,      // Beside other nodes, and keeping mkfs and fsck out.
  kCheck,     // Read-only and alone.
  kExclusive  // Alone.
};

// Its parts refer to each other, but it may be moved.
struct OpenedDisk {
  // The lock that shows other processes of this host that a slot's node lives.
  // It is held until `disk` is destroyed. Fails with EBUSY.
  Status LockSlot(uint32_t slot) const;
  // Whether another holds that lock. Our own does not count.
  StatusOr<bool> IsSlotLocked(uint32_t slot) const;

  // A line for each damaged copy that was survived.
  std::vector<std::string> Damage() const;
  // Rewrites those copies. Requires: no other node may write the registry, and
  // `registry` is the cluster's latest.
  Task<Status> Repair();
  // A line for each damaged ballot, any of which stops elections. Repair blanks
  // them, which may undo the last decision, so it requires Access::kExclusive.
  Task<StatusOr<std::vector<std::string>>> CheckBallots(Runtime runtime,
                                                        bool repair) const;

  std::unique_ptr<disk::Disk> disk;
  // What SlotTable, WriteRegistry and WriteLabel take.
  std::unique_ptr<disk::Window> area;
  disk::Label label;
  disk::Registry registry;
  bool label_copy_damaged = false;
  bool registry_copy_damaged = false;
};

// Writes no data. An error is one line that names the path; disk/label.h lists
// the errnos. To be alone, it takes the lock that keeps out this host's nodes
// and watches the heartbeats of other hosts' nodes, and fails with EBUSY.
// Access::kExclusive then replaces any reservation keys with one of its own,
// which stays, so that a stopped node of the old cluster stays locked out.
// `initiator` is DiskOptions::initiator.
Task<StatusOr<OpenedDisk>> OpenFormattedDisk(EventLoop& loop, std::string path,
                                             Access access,
                                             std::string initiator = {});

}  // namespace covey::offline
