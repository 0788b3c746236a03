#pragma once

#include "offline/open_disk.h"
#include "volume/layout.h"

namespace covey::offline {

// Copies of some of a cluster's disks, which this process has to itself. Each
// keeps its old registry until it is given another, and its label says what it
// was, so whatever is cut short can be done again.
class Clone {
 public:
  // Requires: none of them is the original.
  static Task<StatusOr<Clone>> Open(EventLoop& loop,
                                    std::vector<std::string> paths,
                                    std::string initiator);

  const std::string& cluster_name() const { return origin_.cluster_name(); }
  // Whether some have been made a cluster by a run that was cut short.
  bool seceding() const { return seceded_.has_value(); }
  // Those of the original cluster that they have all of.
  std::vector<disk::Registry::Filesystem> Filesystems() const;
  // As volume::FindFilesystem among those. An error names the disks to add.
  StatusOr<disk::Registry::Filesystem> Choose(const std::string& name) const;

  // Gives each a UUID and a partition table of its own, and empty slots.
  Task<Status> Rebrand(Random& random);

  // Lets go of the disks. What it knows of them stays.
  void Close();

  // These require Rebrand.
  void AddDisks(disk::Registry& registry) const;
  Status AddFilesystem(disk::Registry& registry,
                       const disk::Registry::Filesystem& filesystem,
                       const std::string& name) const;
  // Makes them a cluster with that authority, unless some have begun to be one.
  Task<Status> Secede(Random& random, disk::Registry::Authority authority);

 private:
  struct Copy {
    std::string path;
    OpenedDisk opened;
    std::string was;  // The UUID of its original.
  };

  // The original's disks of which there is no copy here.
  volume::Uuids Lacking() const;
  void MoveSlices(disk::Registry& registry, volume::Layout& layout) const;

  std::vector<Copy> copies_;
  disk::Registry origin_;
  std::optional<disk::Registry>
      seceded_;  // What a run that was cut short has begun.
};

}  // namespace covey::offline
