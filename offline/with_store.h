// The steps of mkfs and fsck that need the store open.
#pragma once

#include "base/event_loop.h"
#include "offline/fsck.h"
#include "volume/volume.h"

namespace covey::offline {

// Writes an empty filesystem, whose root belongs to this process's user.
Task<Status> FormatVolume(EventLoop& loop, volume::Volume& volume);

// CheckFilesystem on a volume. Without `repair` it writes nothing. The
// filesystem may have yet to grow from one of `earlier_bytes`.
Task<StatusOr<FsckReport>> CheckVolume(
    EventLoop& loop, volume::Volume& volume, bool repair,
    std::vector<uint64_t> earlier_bytes = {});

}  // namespace covey::offline
