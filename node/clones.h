// Takes copies of a cluster's disks into use. Either can be run again after it
// was cut short, or has ended.
#pragma once

#include "node/remote.h"

namespace covey::node {

struct CloneRequest {
  std::vector<std::string> paths;
  std::string filesystem;  // The original, if they have several.
  std::string name;        // By default, that with "-clone".
};

// Makes them a filesystem of the cluster, and returns its name. None if they
// are no copies of its disks.
StatusOr<std::optional<std::string>> AddClone(Remote& remote,
                                              const CloneRequest& request);

// Gives idle disks new identifiers. Those with a Covey label become one
// cluster. Returns false if they had done so before.
StatusOr<bool> Resignature(const std::vector<std::string>& paths, bool force);

}  // namespace covey::node
