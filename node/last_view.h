#pragma once

#include <span>

#include "cms/view.h"

namespace covey::node {

// The generation and the voters that the next node to form the cluster starts
// from. It has no members, and its registry has no authority.
cms::View LastView(disk::Registry registry, const disk::Roll& roll,
                   std::span<const disk::SlotRecord> records);

}  // namespace covey::node
