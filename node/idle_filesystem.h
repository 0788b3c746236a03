#pragma once

#include <map>
#include <memory>
#include <optional>

#include "node/real_site.h"
#include "proto/node.pb.h"
#include "volume/snapshot/private_snapshots.h"

namespace covey::node {

// A filesystem and its snapshots, for a command that has the disks to itself or
// only looks at them.
class IdleFilesystem {
 public:
  // One that `writes` keeps no dirty regions, so the legs of its mirrors are
  // due for a comparison until Close. `site` must outlive it.
  static Task<StatusOr<std::unique_ptr<IdleFilesystem>>> Open(
      EventLoop& loop, RealSite& site, uint32_t filesystem, bool writes);
  ~IdleFilesystem();
  // Requires: all that has been written is durable.
  Task<Status> Close();

  // Writing it leaves the snapshots as they are.
  volume::Volume& volume() {
    return snapshots_ ? snapshots_->origin() : *base_;
  }
  Task<StatusOr<proto::SnapshotListing>> List();
  // Fails with EUCLEAN if the repository's log is damaged. Any other call that
  // may write gives the snapshots up then.
  Task<Status> CheckLog();
  // It must not outlive this.
  Task<StatusOr<std::unique_ptr<volume::Volume>>> OpenSnapshot(
      std::string name);
  // As a leader would answer it.
  Task<StatusOr<proto::SnapshotReply>> Ask(proto::Command::Snapshots command);

 private:
  class GrowingVolume;

  IdleFilesystem(EventLoop& loop, RealSite& site,
                 disk::Registry::Filesystem listed);
  Task<Status> Guard();
  Task<Status> Grow();
  Task<std::optional<std::vector<Range>>> Survey() {
    co_return free_blocks_.ranges();
  }

  EventLoop& loop_;
  RealSite& site_;
  const disk::Registry::Filesystem listed_;
  std::vector<disk::Registry::Volume> guarded_;  // As they were before.
  RangeSet free_blocks_;
  std::unique_ptr<volume::Volume> base_;
  std::unique_ptr<GrowingVolume> repository_;
  std::optional<snapshot::PrivateSnapshots> snapshots_;
};

}  // namespace covey::node
