// What the tests of volumes ask of a cluster, wherever its nodes are.
#pragma once

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {

// `covey volume show --json`, of the first filesystem.
Json VolumeAt(const Path& target);
// Waits until that says `state`.
void AwaitVolume(const Path& target, const std::string& state);
// Whether `covey volume scrub` finds the legs equal.
::testing::AssertionResult LegsAreEqual(const Path& target);
uint64_t TotalBytes(const Path& mount);

}  // namespace covey::testing
