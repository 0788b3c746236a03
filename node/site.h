// All that a Cell needs of its machine. The simulation has a model of it.
#pragma once

#include <memory>

#include "mds/store/store.h"
#include "node/home.h"
#include "volume/filesystem_id.h"
#include "volume/volume.h"

namespace covey::node {

// Where one metadata server runs. The real one has a thread of its own.
class Workplace {
 public:
  virtual ~Workplace() = default;

  virtual Runtime runtime() = 0;
  // Called on runtime()'s executor, which it may block. `volume` belongs to the
  // node's.
  virtual StatusOr<std::unique_ptr<mds::Store>> OpenStore(
      volume::Volume& volume) = 0;
};

class Site : public fence::Host, public DiskFinder {
 public:
  explicit Site(Runtime runtime) : home_(runtime, *this, health_) {}

  Home& home() final { return home_; }
  const Home& home() const { return home_; }
  volume::Health& health() { return health_; }
  bool IsDropped(const std::string& uuid) const final {
    return health_.dropped().contains(uuid);
  }
  void OnDiskFault(const std::string& uuid, const Status& why) final {
    health_.Accuse({{uuid, why}});
  }
  Task<StatusOr<fence::SharedDisk*>> Open(disk::Registry::Disk disk) final {
    co_return co_await Find(std::move(disk));
  }

  // As Find, for a disk that has failed or is new: it makes sure that the disk
  // answers, and may open it anew. Requires: no I/O goes to it.
  virtual Task<StatusOr<MemberDisk*>> Reopen(disk::Registry::Disk listed) = 0;
  // Lets go of the disks that `registry` lacks, and returns them.
  virtual std::vector<MemberDisk*> ReleaseOthers(
      const disk::Registry& registry) = 0;
  // Rewrites damaged copies of the registry and the label.
  // Requires: no other node can be writing the registry.
  virtual Task<Status> Mend() = 0;

  virtual std::unique_ptr<Workplace> MakeWorkplace(FilesystemId filesystem) = 0;

 private:
  volume::Health health_;
  Home home_;
};

}  // namespace covey::node
