// Whether a node may form the cluster with the disks that it finds.
#pragma once

#include "node/home.h"

namespace covey::node {

enum class ColdStart : uint8_t {
  kFirst,     // The node has just been started.
  kDegraded,  // And is to make do with what there is.
  kLater,     // It has been a member before.
};

// Returns whether a disk that is missing may know of later changes, so that the
// start has to be recorded as a fork. An error says what to do.
StatusOr<bool> CheckColdStart(const Home::Discovery& found, ColdStart start);

}  // namespace covey::node
