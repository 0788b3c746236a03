// The snapshots of a filesystem, by their names.
#pragma once

#include "volume/snapshot/link.h"

namespace covey::snapshot {

// It is empty if the filesystem has no repository.
Task<StatusOr<proto::SnapshotListing>> List(Link& link);

// Both fail with ENOENT. FindUsable gives EIO for one that has been dropped.
StatusOr<proto::Snapshot> Find(const proto::SnapshotListing& listing,
                               const std::string& name);
StatusOr<proto::Snapshot> FindUsable(const proto::SnapshotListing& listing,
                                     const std::string& name);

}  // namespace covey::snapshot
