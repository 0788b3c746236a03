#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "node/idle_filesystem.h"
#include "node/survey.h"
#include "volume/filesystem_id.h"

namespace covey::node {

// Where a command takes its business with one filesystem's snapshots: to the
// cluster's leader, or to the disks if no member is alive. Every call blocks.
class SnapshotDesk {
 public:
  // `filesystem` is as for ChooseFilesystem. Unless it `writes`, it locks
  // nothing.
  static StatusOr<std::unique_ptr<SnapshotDesk>> Open(
      Remote& remote, const std::string& filesystem, bool writes);
  ~SnapshotDesk();

  // Both are as they were after the last Edit.
  const disk::Registry& registry() const {
    return site_ != nullptr ? site_->registry() : report_.view().registry();
  }
  const disk::Registry::Filesystem& filesystem() const {
    return *volume::FindId(registry().filesystems(), id_);
  }
  // The nodes that had that snapshot mounted then.
  std::vector<std::string> MountedOn(uint32_t number) const {
    return node::MountedOn(report_, IdOfSnapshot(id_, number));
  }

  bool AnyIsMounted() const;

  using Change =
      std::function<Status(disk::Registry&, disk::Registry::Filesystem&)>;
  Status Edit(const Change& change);
  // It tries again while the cluster recovers.
  StatusOr<proto::SnapshotReply> Ask(proto::Command::Snapshots command);
  StatusOr<proto::SnapshotListing> List();

 private:
  SnapshotDesk(Remote& remote, bool writes)
      : remote_(remote), writes_(writes) {}
  StatusOr<proto::SnapshotReply> AskOnce(const proto::Command& command);
  Status CloseIdle();

  Remote& remote_;
  const bool writes_;
  uint32_t id_ = 0;
  proto::Report report_;
  std::unique_ptr<RealSite> site_;  // Null while the cluster runs.
  std::unique_ptr<IdleFilesystem> idle_;
  bool failed_ = false;  // On the disks, perhaps in the middle of a write.
};

}  // namespace covey::node
