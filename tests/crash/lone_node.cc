#include "tests/crash/lone_node.h"

#include "node/thread_workplace.h"
#include "rpc/local_channel.h"
#include "volume/edits.h"
#include "volume/private_volume.h"
#include "volume/repositories.h"

namespace covey::testing {
namespace {

std::unique_ptr<volume::Volume> OpenVolume(EventLoop& loop,
                                           const disk::Registry& registry,
                                           const Disks& disks, uint32_t id) {
  volume::Devices devices;
  for (const auto& disk : disks)
    devices.emplace(std::to_string(devices.size()), disk.get());
  return volume::PrivateVolume::Open(loop, registry, id, devices).value();
}

Task<Status> CannotGrow(uint64_t /*beyond_bytes*/) {
  co_return PosixError(ENOSPC);
}

}  // namespace

LoneServer::LoneServer(EventLoop& loop, volume::Volume& disk)
    : loop_(loop),
      lease_(loop, Instant::max()),
      thread_(loop, std::make_unique<node::ThreadWorkplace>(loop), disk, lease_,
              [] {}) {}

std::unique_ptr<TestMount> LoneServer::Mount(volume::Volume& disk) {
  proto::Hello hello;
  hello.set_client(++clients_);
  auto mount =
      std::make_unique<TestMount>(loop_.runtime(), disk, lease_, hello);
  auto [ours, servers] = rpc::MakeLocalChannels();
  thread_.Accept(/*member=*/0, std::move(servers));
  mount->client().handle()->Retarget(std::move(ours), /*epoch=*/1);
  return mount;
}

Task<std::optional<std::vector<Range>>> LoneServer::Survey() {
  co_return co_await thread_.FreeBlocks();
}

disk::Registry PlanVolumes(const std::string& layout, size_t disks,
                           uint64_t disk_bytes) {
  disk::Registry registry;
  std::vector<std::string> uuids;
  while (uuids.size() < disks) {
    disk::Label label;
    label.set_disk_uuid(uuids.emplace_back(std::to_string(uuids.size())));
    label.set_data_bytes(disk_bytes);
    volume::AddDisk(registry, label, uuids.back(),
                    /*reserve_bytes=*/disk_bytes / 5);
  }
  const volume::Shape shape =
      volume::ParseShape(layout, uuids, 16 * kKiB).value();
  const volume::Layout placed =
      volume::Place(registry, shape, volume::RoomFor(registry, shape)).value();
  COVEY_CHECK(volume::AddFilesystem(registry, "test", placed).ok());
  while (volume::GrowRepository(registry, 1, /*stamp=*/1).ok()) {
  }
  return registry;
}

LoneVolumes::LoneVolumes(EventLoop& loop, const disk::Registry& registry,
                         const Disks& disks,
                         snapshot::PrivateSnapshots::Users users)
    : base(OpenVolume(loop, registry, disks, 1)),
      repository(OpenVolume(loop, registry, disks, 2)),
      snapshots(loop.runtime(), *base, *repository,
                {.stamp = 1, .grow = CannotGrow}, std::move(users)) {
  snapshots.Begin();
}

}  // namespace covey::testing
