// What an administrator can order about snapshots. Each returns when it is
// done, and works whether or not the cluster is running.
#pragma once

#include <functional>

#include "node/snapshot_desk.h"

namespace covey::node {

// Only the name, the region size and `writable` count. Returns it as taken.
StatusOr<proto::Snapshot> CreateSnapshot(SnapshotDesk& desk, Random& random,
                                         proto::Snapshot about);
// The repository is given back with the last one.
Status DeleteSnapshot(SnapshotDesk& desk, const std::string& name);
// It needs nothing of the repository, which may be lost, and calls off a
// restore. It refuses without `force`.
Status DeleteAllSnapshots(SnapshotDesk& desk, bool force);
// `on_progress` is told how far through the volume it has got.
Status RestoreSnapshot(
    SnapshotDesk& desk, const std::string& name,
    const std::function<void(uint64_t done_bytes, uint64_t all_bytes)>&
        on_progress);

}  // namespace covey::node
