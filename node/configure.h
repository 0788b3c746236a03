// Changes a cluster's configuration: through its leader, or on its disks if no
// member is alive.
#pragma once

#include <functional>

#include "fence/entry.h"
#include "node/remote.h"
#include "node/settings.h"
#include "offline/mkfs.h"

namespace covey::node {

struct Configuration {
  disk::Registry registry;
  Names voters;
  bool reservable = false;  // Whether the first disk has reservations.
};

bool Reserves(const Configuration& configuration);

// Opens the disks for this process alone. `no_answer` is why Connect has
// failed.
StatusOr<std::unique_ptr<RealSite>> OpenIdleDisks(Remote& remote,
                                                  const Status& no_answer);

// `edit` changes the registry. It is called again if another change came first.
Status Configure(Remote& remote,
                 const std::function<Status(Configuration&)>& edit);

// Refuses a program that would be needed just when its mount has stopped.
Status CheckNotOnMount(const std::string& program);
// Tries a new mechanism from this host, and adds it to the chain.
Status AddFencing(Remote& remote, fence::Entry entry);

struct NewQuorumDevice {
  std::vector<std::string> paths;  // Of disks, or the URLs of the others.
  Names nodes;                     // None means all.
  bool replace = false;
  bool force = false;
  bool scsi2 = false;  // For its disks.
  // One for each arbiter or gate in turn, or one for all.
  std::vector<std::string> secrets = {};
  // It may replace the first disk, but not a device that was chosen.
  bool only_if_default = false;
};
// Labels those of the disks that the cluster has not labelled before.
Status AddQuorumDisks(Remote& remote, const NewQuorumDevice& device);
// A disk that cannot be read, like any other coordinator, goes by its path.
Status RemoveQuorumDisks(Remote& remote, const std::vector<std::string>& paths);

// Labels disks for that cluster, as offline::Mkfs.
StatusOr<offline::MkfsResult> FormatDisks(Remote& remote,
                                          const disk::Registry& registry,
                                          offline::MkfsOptions options);
// Formats new disks, with a filesystem if `options` say so, and adds them to
// the cluster. `use` makes further changes in the same step, and is given their
// UUIDs. It is rehearsed, so that no disk is touched for a change that is
// refused.
using DiskUse = std::function<Status(disk::Registry&,
                                     const std::vector<std::string>& uuids)>;
StatusOr<offline::MkfsResult> AddNewDisks(Remote& remote,
                                          offline::MkfsOptions options,
                                          const DiskUse& use = {});

// Fails with EBUSY if a running cluster uses the disk, and has its heartbeats
// on another one, where offline::Mkfs does not look.
Task<Status> CheckClusterIsIdle(EventLoop& loop, RealSite::Paths paths);

}  // namespace covey::node
