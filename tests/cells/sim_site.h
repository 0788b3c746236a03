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
  Target& home() { return targets.at("home"); }
  // The latest that any disk has.
  const disk::Registry& registry();
  // The current copies of one block of a volume, in the order of its legs.
  std::vector<Buffer> CopiesOf(uint32_t volume, uint64_t offset_bytes);

  disk::Registry first_registry;
  std::map<std::string, Target> targets;    // By UUID.
  std::map<uint32_t, StoreHistory> stores;  // By filesystem.
  Referee referee;
  uint64_t mapped_generation = 0;
  std::map<uint32_t, std::shared_ptr<const volume::Geometry>> geometries;
};

// One process's machine and disks.
class SimSite final : public node::Site {
 public:
  // `life` is its node's latest incarnation, and `kill` ends a process.
  SimSite(Storage& storage, Machine& machine, Process& process,
          const Life& life, std::function<void(Process&)> kill);
  ~SimSite() override;

  // Null if it has not opened that disk.
  DiskPath* PathTo(const std::string& uuid);

  const disk::SlotRecord& identity() const override { return identity_; }
  Fate FateOf(uint32_t slot, const disk::SlotRecord& record) override;
  Status Kill(const disk::SlotRecord& record) override;
  fence::Equipment& equipment() override { return equipment_; }

  Task<StatusOr<node::MemberDisk*>> Find(disk::Registry::Disk listed) override;
  Task<StatusOr<node::MemberDisk*>> Reopen(
      disk::Registry::Disk listed) override;
  std::vector<node::MemberDisk*> ReleaseOthers(
      const disk::Registry& /*registry*/) override {
    return {};
  }
  Task<Status> Mend() override { co_return OkStatus(); }
  std::unique_ptr<node::Workplace> MakeWorkplace(
      FilesystemId filesystem) override;

 private:
  class SimWorkplace;

  DiskPort& PortTo(const std::string& uuid);

  Storage& storage_;
  Machine& machine_;
  Process& process_;
  const Life& life_;
  const std::function<void(Process&)> kill_;
  disk::SlotRecord identity_;
  FakeEquipment equipment_;
  std::map<std::string, DiskPort> ports_;  // By UUID.
};

}  // namespace covey::testing
