// The surroundings that main.cc gives a test program: mount and network
// namespaces, a scratch folder, and the parenthood of every daemon it starts.
#pragma once

#include "tests/cluster/harness/files.h"

namespace covey::testing {

// Creates the scratch folder, which is then the working directory.
// Requires: the namespaces have been entered.
Path MakeSandbox();

// Fails every call that waits on a mount in the scratch folder, and kills the
// children of this process. Aborting comes first, as a daemon that is killed
// during a notification can otherwise stay in the kernel for ever.
void AbortMountsAndKillChildren();

// Does that, waits for the children, unmounts, and empties the scratch folder.
void ClearSandbox();

// Whether something is mounted at `path`. Does not touch the mount.
bool IsMounted(const Path& path);

}  // namespace covey::testing
