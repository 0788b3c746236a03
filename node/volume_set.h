#pragma once

#include "node/site.h"
#include "volume/shared_volume.h"

namespace covey::node {

// The cluster's volumes on this node. They outlive its incarnations, and open
// their disks only once something here needs them.
class VolumeSet {
 public:
  VolumeSet(Executor& executor, Site& site, cms::Lease& lease,
            volume::DirtyLog::Slot& slot)
      : executor_(executor),
        site_(site),
        lease_(lease),
        log_(executor, slot),
        scope_(executor) {}

  volume::DirtyLog& log() { return log_; }
  volume::SharedVolume& at(uint32_t id) { return EntryOf(id).volume; }
  // Null unless it is open.
  const volume::SharedVolume* FindOpen(uint32_t id) const;

  // Fails if a disk is missing, or it has no layout yet.
  Task<StatusOr<volume::SharedVolume*>> Open(uint32_t id);
  // Whether Open would succeed.
  Task<Status> Reaches(uint32_t id);
  // As Open, and fails too while it has no master.
  Task<StatusOr<volume::Volume*>> OpenForFiles(uint32_t id);
  void SetMasterless(uint32_t id, Status why) {
    EntryOf(id).masterless = std::move(why);
  }

  // Gives it the layout that `registry` has. As SharedVolume::set_geometry.
  Task<Status> Install(std::shared_ptr<const disk::Registry> registry,
                       uint32_t id);
  // As SharedVolume::Clean, for all. `now` is for a node that leaves.
  Task<> Clean(bool now);
  // As in SharedVolume, for all.
  void Pause();
  void Shut(const Status& why);
  Task<> WaitUntilIdle();

 private:
  struct Entry {
    Entry(VolumeSet& set, uint32_t id)
        : volume(set.executor_, id, set.lease_, set.site_.health(), set.log_) {}

    volume::SharedVolume volume;
    std::shared_ptr<const disk::Registry> registry;
    Status masterless;
  };
  using Layout = StatusOr<std::shared_ptr<const volume::Geometry>>;

  Entry& EntryOf(uint32_t id) {
    return volumes_.try_emplace(id, *this, id).first->second;
  }
  // Unless it must be `complete`, a disk that is missing fails when it is used.
  Task<Layout> Survey(std::shared_ptr<const disk::Registry> registry,
                      uint32_t id, bool complete);
  Task<> KeepClean();

  Executor& executor_;
  Site& site_;
  cms::Lease& lease_;
  volume::DirtyLog log_;
  std::map<uint32_t, Entry> volumes_;
  SharedMutex cleaning_;
  Scope scope_;
};

}  // namespace covey::node
