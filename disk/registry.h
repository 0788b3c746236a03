// The registry: a cluster's configuration, in two copies on a disk.
#pragma once

#include <string_view>

#include "base/task.h"
#include "disk/block_device.h"
#include "proto/disk.pb.h"

namespace covey::disk {

Buffer EncodeRegistry(const Registry& registry);
// Fails with ENODATA if `bytes` start with no registry, and with EUCLEAN if it
// is damaged or its entries contradict each other.
StatusOr<Registry> ParseRegistry(std::string_view bytes);

struct FoundRegistry {
  Registry registry;
  // One copy is unreadable. WriteRegistry mends that.
  bool copy_damaged = false;
};

// Returns the newest good copy. Safe while another node writes.
Task<StatusOr<FoundRegistry>> ReadRegistry(BlockDevice& area, Label label);

// Stores `registry` durably. Both copies are written, the older first, so a
// crash leaves the old or the new one and later damage to one copy loses
// nothing. Requires: no other write is under way, on any node.
Task<Status> WriteRegistry(BlockDevice& area, Label label, Registry registry);

}  // namespace covey::disk
