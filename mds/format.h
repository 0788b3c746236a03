#pragma once

#include <cstdint>

#include "base/runtime.h"
#include "mds/store/store.h"

namespace covey::mds {

// Writes a filesystem with only a root directory into an empty store. The
// caller syncs it. `now` is the time since 1970.
Status FormatFilesystem(Store& store, uint64_t volume_blocks, Duration now,
                        uint32_t uid = 0, uint32_t gid = 0);

}  // namespace covey::mds
