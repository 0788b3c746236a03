#pragma once

#include "tests/cells/mounts.h"

namespace covey::testing {

// Unmounts everywhere, cuts the disks' power, and checks the stores.
void ShutDownAndCheck(Cells& cells, Mounts& mounts);

}  // namespace covey::testing
