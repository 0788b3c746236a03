#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "node/labelled_disk.h"
#include "node/site.h"
#include "rpc/authority.h"

namespace covey::node {

// This machine, and the disks of one cluster as it reaches them.
class RealSite final : public Site {
 public:
  struct Paths {
    std::string disk;                      // Any of the cluster's.
    std::vector<std::string> others = {};  // Where else to look for the rest.
    std::string initiator = {};
  };

  // Every disk is opened with `access`.
  static Task<StatusOr<std::unique_ptr<RealSite>>> Open(EventLoop& loop,
                                                        Paths paths,
                                                        offline::Access access);
  ~RealSite() override;

  // As it was when the disks were opened.
  const disk::Registry& registry() { return home_->opened().registry; }
  std::vector<disk::Registry::Filesystem> FilesystemsOn(
      const std::string& disk_uuid);
  // Those that lie on the disk which was named.
  std::vector<disk::Registry::Filesystem> NamedFilesystems() {
    return FilesystemsOn(named_disk().label.disk_uuid());
  }
  offline::OpenedDisk& first_disk() { return home_->opened(); }
  offline::OpenedDisk& named_disk() { return named_->opened(); }
  disk::IoCounters counters() const;

  fence::SharedDisk& home() override { return *home_; }
  Task<StatusOr<fence::SharedDisk*>> Open(disk::Registry::Disk listed) override;
  const disk::SlotRecord& identity() const override { return identity_; }
  Fate FateOf(uint32_t slot, const disk::SlotRecord& record) override;
  Status Kill(const disk::SlotRecord& record) override;
  fence::Equipment& equipment() override { return *equipment_; }

  Task<StatusOr<disk::Registry>> ReadRegistry() override;
  Task<StatusOr<disk::Registry>> WriteRegistry(
      disk::Registry registry) override;
  Task<Status> Mend() override;
  Task<StatusOr<volume::Volume*>> OpenVolume(disk::Registry registry,
                                             uint32_t filesystem) override;
  std::unique_ptr<Workplace> MakeWorkplace(uint32_t filesystem) override;

  // As Open, for whoever needs the disk's label or its state.
  Task<StatusOr<LabelledDisk*>> Find(disk::Registry::Disk listed);

 private:
  RealSite(EventLoop& loop, Paths paths, offline::Access access)
      : loop_(loop), paths_(std::move(paths)), access_(access) {}

  // Fails unless it has that UUID, if one is given.
  Task<StatusOr<LabelledDisk*>> OpenPath(std::string path, std::string uuid);
  std::vector<std::string> PathsFor(const disk::Registry::Disk& listed) const;

  EventLoop& loop_;
  const Paths paths_;
  const offline::Access access_;
  const std::unique_ptr<fence::Equipment> equipment_ =
      fence::NewRealEquipment(loop_);
  SharedMutex opening_;
  std::map<std::string, std::unique_ptr<LabelledDisk>> disks_;  // By UUID.
  std::map<std::string, std::pair<Status, Instant>> missing_;
  LabelledDisk* named_ = nullptr;
  LabelledDisk* home_ = nullptr;
  disk::SlotRecord identity_;
  std::map<uint32_t, std::unique_ptr<volume::Volume>> volumes_;
};

// A certificate for `name`, from the authority on the disk.
StatusOr<rpc::Credentials> CredentialsFrom(const disk::Registry& registry,
                                           std::string_view name);

}  // namespace covey::node
