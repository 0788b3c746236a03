// A cluster's disks and the keys on them, as this host reads them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "node/real_site.h"

namespace covey::node {

struct DiskEntry {
  struct Key {
    uint64_t value = 0;
    std::optional<std::string> node;  // None if it is not a node's.
  };

  std::string path;
  std::string uuid;
  std::string state;  // As StateOf.
  std::string trouble;
  uint64_t size_bytes = 0;
  uint64_t unassigned_bytes = 0;
  std::vector<std::string> filesystems;
  bool quorum = false;     // Whether it is a quorum device, or part of one.
  bool scsi_keys = false;  // Otherwise they are emulated.
  std::vector<Key> keys;
  std::optional<Key> holder;  // Of the reservation.
};

// The disks with data in the registry's order, and then the other quorum disks.
Task<StatusOr<std::vector<DiskEntry>>> TakeInventory(RealSite& site);

}  // namespace covey::node
