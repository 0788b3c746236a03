#include "node/volume_set.h"

#include <cerrno>

namespace covey::node {

using disk::Registry;

const volume::SharedVolume* VolumeSet::FindOpen(uint32_t id) const {
  const auto it = volumes_.find(id);
  return it != volumes_.end() && it->second.volume.geometry()
             ? &it->second.volume
             : nullptr;
}

Task<StatusOr<volume::SharedVolume*>> VolumeSet::Open(uint32_t id) {
  Entry& entry = EntryOf(id);
  while (!entry.volume.geometry()) {
    const std::shared_ptr<const Registry> registry = entry.registry;
    CO_ASSIGN_OR_RETURN(const auto geometry,
                        co_await Survey(registry, id, /*complete=*/true));
    if (registry == entry.registry) entry.volume.set_geometry(geometry);
  }
  co_return &entry.volume;
}

Task<Status> VolumeSet::Reaches(uint32_t id) {
  co_return (co_await Survey(EntryOf(id).registry, id, /*complete=*/true))
      .status();
}

Task<StatusOr<volume::Volume*>> VolumeSet::OpenForFiles(uint32_t id) {
  CO_ASSIGN_OR_RETURN(volume::Volume * volume, co_await Open(id));
  CO_RETURN_IF_ERROR(EntryOf(id).masterless);
  co_return volume;
}

Task<Status> VolumeSet::Install(std::shared_ptr<const Registry> registry,
                                uint32_t id) {
  Entry& entry = EntryOf(id);
  entry.registry = registry;
  if (volume::FindId(registry->volumes(), id)->mastered() && scope_.empty()) {
    scope_.Spawn(KeepClean());
  }
  if (!entry.volume.geometry()) co_return OkStatus();
  CO_ASSIGN_OR_RETURN(const auto geometry,
                      co_await Survey(registry, id, /*complete=*/false));
  if (registry == entry.registry) entry.volume.set_geometry(geometry);
  co_return OkStatus();
}

Task<> VolumeSet::Clean(bool now) {
  const SharedMutex::Lock lock(cleaning_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  for (auto& [id, entry] : volumes_) co_await entry.volume.Clean(now);
}

void VolumeSet::Pause() {
  for (auto& [id, entry] : volumes_) entry.volume.Pause();
}

void VolumeSet::Shut(const Status& why) {
  for (auto& [id, entry] : volumes_) entry.volume.Shut(why);
}

Task<> VolumeSet::WaitUntilIdle() {
  for (auto& [id, entry] : volumes_) co_await entry.volume.WaitUntilIdle();
}

Task<VolumeSet::Layout> VolumeSet::Survey(
    std::shared_ptr<const Registry> registry, uint32_t id, bool complete) {
  if (!registry)
    co_return PosixError(EAGAIN, "this node has not had its layout yet");
  CO_RETURN_IF_ERROR(volume::CheckVolume(*registry, id));
  volume::Devices devices;
  for (const std::string& uuid :
       volume::DisksOf(*registry, volume::LayoutOf(*registry, id))) {
    const Registry::Disk& listed = *volume::FindUuid(registry->disks(), uuid);
    if (listed.state() == Registry::Disk::FAILED) continue;
    const StatusOr<MemberDisk*> disk = co_await site_.Find(listed);
    if (disk.ok()) {
      devices[uuid] = &(*disk)->area();
    } else if (complete && volume::CanLose(*registry, {uuid})) {
      co_return PosixError(
          ENODEV, MessageOf(disk.status()) +
                      ", or start the cluster without it with -o degraded");
    } else if (complete) {
      co_return disk.status();
    }
  }
  co_return volume::Geometry::Make(*registry, id, devices);
}

Task<> VolumeSet::KeepClean() {
  while (true) {
    co_await Sleep(executor_, volume::DirtyLog::kIdle);
    co_await Clean(/*now=*/false);
  }
}

}  // namespace covey::node
