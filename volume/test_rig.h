// Disks in memory, and a registry that has them.
#pragma once

#include <deque>

#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"
#include "volume/edits.h"
#include "volume/geometry.h"

namespace covey::volume {

struct Rig {
  // Its UUID and its path are its number, from 1.
  std::string AddDisk(uint64_t size_bytes) {
    std::string uuid = std::to_string(disks.size() + 1);
    devices[uuid] = &disks.emplace_back(sim.runtime(), size_bytes, kBlockBytes);
    disk::Label label;
    label.set_disk_uuid(uuid);
    label.set_data_bytes(size_bytes);
    volume::AddDisk(registry, label, uuid, /*reserve_bytes=*/0);
    return uuid;
  }

  // Makes volume 1 on that many new disks.
  void Format(const std::string& text, int count,
              uint64_t disk_bytes = 16 * kMiB) {
    std::vector<std::string> uuids;
    while (std::ssize(uuids) < count) uuids.push_back(AddDisk(disk_bytes));
    Format(ParseShape(text, uuids).value());
  }
  void Format(const Shape& shape) {
    const Layout placed =
        Place(registry, shape, RoomFor(registry, shape)).value();
    COVEY_CHECK(AddFilesystem(registry, "test", placed).ok());
  }

  // As the leader does, once the nodes have their keys there and a sweep has
  // ended.
  void FinishSweep() {
    for (Registry::Disk& listed : *registry.mutable_disks()) {
      if (listed.state() == Registry::Disk::RETURNING)
        listed.set_state(Registry::Disk::CURRENT);
    }
    proto::Swept swept;
    swept.set_volume_id(1);
    swept.set_sweep(registry.volumes(0).sweep());
    swept.set_finished(true);
    RecordSweep(registry, swept);
  }

  const Layout& layout() const { return registry.volumes(0).layout(); }
  std::shared_ptr<const Geometry> geometry() const {
    return Geometry::Make(registry, 1, devices).value();
  }

  testing::SimRuntime sim;
  std::deque<testing::MemoryDisk> disks;
  Devices devices;
  Registry registry;
};

}  // namespace covey::volume
