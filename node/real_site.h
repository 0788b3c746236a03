#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/thread_pool.h"
#include "node/disk_search.h"
#include "node/labelled_disk.h"
#include "node/site.h"
#include "rpc/authority.h"

namespace covey::node {

// This machine, and the disks of one cluster as it reaches them.
class RealSite final : public Site {
 public:
  using Paths = DiskPaths;

  // Every disk is opened with `access`. To have the disks to itself, it needs
  // every home disk that has not failed.
  static Task<StatusOr<std::unique_ptr<RealSite>>> Open(EventLoop& loop,
                                                        Paths paths,
                                                        offline::Access access);
  using Site::Open;
  ~RealSite() override;

  // As it was when the disks were opened, or last amended.
  const disk::Registry& registry() const { return registry_; }
  std::vector<disk::Registry::Filesystem> FilesystemsOn(
      const std::string& disk_uuid);
  // The id of the filesystem on the disk that was named. 0 unless it has just
  // one.
  uint32_t NamedFilesystem() {
    const auto found = FilesystemsOn(named_disk().label.disk_uuid());
    return found.size() == 1 ? found[0].id() : 0;
  }
  // With no `name`, that one if there is one, or else as
  // volume::FindFilesystem.
  StatusOr<disk::Registry::Filesystem> ChooseFilesystem(
      const std::string& name);
  offline::OpenedDisk& first_disk() const;
  offline::OpenedDisk& named_disk() { return named_->opened(); }
  std::vector<offline::OpenedDisk*> OpenDisks() const;
  // How another process finds the disks now: the one that was named may be
  // gone.
  Paths CurrentPaths() const;
  disk::IoCounters counters() const;

  const disk::SlotRecord& identity() const override;
  Fate FateOf(uint32_t slot, const disk::SlotRecord& record) override;
  Status Kill(const disk::SlotRecord& record) override;
  fence::Equipment& equipment() override { return *equipment_; }

  Task<StatusOr<MemberDisk*>> Find(disk::Registry::Disk listed) override;
  Task<StatusOr<MemberDisk*>> Reopen(disk::Registry::Disk listed) override;
  std::vector<MemberDisk*> ReleaseOthers(
      const disk::Registry& registry) override;
  Task<Status> Mend() override;
  std::unique_ptr<Workplace> MakeWorkplace(FilesystemId filesystem) override;

  // As Find, for whoever needs the disk's label or its state.
  Task<StatusOr<LabelledDisk*>> FindLabelled(disk::Registry::Disk listed);
  // These two are for a command that has the disks to itself.
  Task<Status> Amend(absl::FunctionRef<Status(disk::Registry&)> edit);
  // The volume must not outlive this.
  Task<StatusOr<std::unique_ptr<volume::Volume>>> OpenVolume(
      uint32_t volume_id);

 private:
  struct Known {
    std::unique_ptr<LabelledDisk> disk;
    std::string path;       // With its secret.
    std::string lock_file;  // As in a SlotRecord.
  };

  RealSite(EventLoop& loop, Paths paths, offline::Access access)
      : Site(loop.runtime()),
        loop_(loop),
        paths_(std::move(paths)),
        access_(access) {}

  Task<Status> Load();
  // A node's loop must not wait for a disk that does not answer.
  Task<StatusOr<Sighting>> Look(std::function<StatusOr<Sighting>()> look);
  Task<StatusOr<LabelledDisk*>> OpenPath(std::string path);
  Task<Status> Enlarge(std::string uuid, uint64_t area_bytes);
  MemberDisk* Retire(const std::string& uuid);

  EventLoop& loop_;
  const Paths paths_;
  const offline::Access access_;
  const std::unique_ptr<fence::Equipment> equipment_ =
      fence::NewRealEquipment(loop_);
  std::map<std::string, SharedMutex> opening_;  // All by UUID.
  std::map<std::string, Known> disks_;
  std::map<std::string, std::pair<Status, Instant>> missing_;
  std::vector<std::unique_ptr<LabelledDisk>>
      retired_;  // Others may point to them.
  LabelledDisk* named_ = nullptr;
  disk::Registry registry_;
  mutable disk::SlotRecord identity_;
  ThreadPool lookout_{4};
};

// A certificate for `name`, from the authority on the disk.
StatusOr<rpc::Credentials> CredentialsFrom(const disk::Registry& registry,
                                           std::string_view name);

}  // namespace covey::node
