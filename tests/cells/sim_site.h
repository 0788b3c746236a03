#pragma once

#include <functional>
#include <map>
#include <memory>

#include "node/site.h"
#include "tests/cells/disk_port.h"
#include "tests/cells/sim_store.h"
#include "tests/support/fake_equipment.h"

namespace covey::testing {

constexpr uint64_t kVolumeBlocks = 4096;

// What all nodes of a cluster share.
struct Storage {
  Target& home() { return targets.at(registry.disks(0).uuid()); }

  disk::Registry registry;
  std::map<std::string, Target> targets;    // By UUID.
  std::map<uint32_t, StoreHistory> stores;  // By filesystem.
  Referee referee;
};

// One process's machine and disks.
class SimSite final : public node::Site {
 public:
  // `life` is its node's latest incarnation, and `kill` ends a process.
  SimSite(Storage& storage, Machine& machine, Process& process,
          const Life& life, std::function<void(Process&)> kill);
  ~SimSite() override;

  DiskPath& PathTo(const std::string& uuid) { return ports_.at(uuid).path(); }

  fence::SharedDisk& home() override { return *home_; }
  Task<StatusOr<fence::SharedDisk*>> Open(disk::Registry::Disk disk) override;
  const disk::SlotRecord& identity() const override { return identity_; }
  Fate FateOf(uint32_t slot, const disk::SlotRecord& record) override;
  Status Kill(const disk::SlotRecord& record) override;
  fence::Equipment& equipment() override { return equipment_; }

  Task<StatusOr<disk::Registry>> ReadRegistry() override;
  Task<StatusOr<disk::Registry>> WriteRegistry(
      disk::Registry registry) override;
  Task<Status> Mend() override { co_return OkStatus(); }
  Task<StatusOr<volume::Volume*>> OpenVolume(disk::Registry registry,
                                             uint32_t filesystem) override;
  std::unique_ptr<node::Workplace> MakeWorkplace(uint32_t filesystem) override;

 private:
  class SimVolume;
  class SimWorkplace;

  Storage& storage_;
  Machine& machine_;
  Process& process_;
  const Life& life_;
  const std::function<void(Process&)> kill_;
  disk::SlotRecord identity_;
  FakeEquipment equipment_;
  std::map<std::string, DiskPort> ports_;  // By UUID.
  DiskPort* home_;
  std::map<uint32_t, std::unique_ptr<SimVolume>> volumes_;
};

}  // namespace covey::testing
