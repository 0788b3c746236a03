#include "node/real_site.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/file_identity.h"
#include "base/log.h"
#include "disk/registry.h"
#include "node/host.h"
#include "node/seat.h"
#include "node/thread_workplace.h"
#include "volume/open_volume.h"

namespace covey::node {
namespace {

using disk::Registry;

// Looking for a disk can block, so one that is missing is not sought all the
// time.
constexpr Duration kSearchInterval = 3s;

disk::SlotRecord Identity(const disk::DiskInfo& info) {
  disk::SlotRecord record = ThisProcess();
  const auto file =
      Identify(info.image_path.empty() ? info.path : info.image_path);
  if (file.ok() && info.locks_cover_all_paths) {
    record.set_lock_file(absl::StrCat(file->device, ":", file->inode));
  }
  return record;
}

// The slices of a filesystem's volume.
std::vector<Registry::Slice> SlicesOf(const Registry& registry,
                                      const Registry::Filesystem& filesystem) {
  std::vector<Registry::Slice> slices;
  for (const Registry::Volume& volume : registry.volumes()) {
    for (const Registry::Slice& slice : registry.slices()) {
      if (volume.id() == filesystem.volume_id() &&
          volume.layout().slice_id() == slice.id()) {
        slices.push_back(slice);
      }
    }
  }
  return slices;
}

}  // namespace

StatusOr<rpc::Credentials> CredentialsFrom(const Registry& registry,
                                           std::string_view name) {
  return rpc::SignNode(
      {registry.authority().certificate_pem(), registry.authority().key_pem()},
      name);
}

Task<StatusOr<std::unique_ptr<RealSite>>> RealSite::Open(
    EventLoop& loop, Paths paths, offline::Access access) {
  std::unique_ptr<RealSite> site(new RealSite(loop, std::move(paths), access));
  // Only the first disk shows whether other hosts are at work, so a tool must
  // have that one to itself before it takes the keys of another.
  if (access == offline::Access::kExclusive) {
    CO_ASSIGN_OR_RETURN(const offline::OpenedDisk seen,
                        co_await offline::OpenFormattedDisk(
                            loop, site->paths_.disk, offline::Access::kInspect,
                            site->paths_.initiator));
    const auto& disks = seen.registry.disks();
    if (!disks.empty() && disks[0].uuid() != seen.label.disk_uuid()) {
      CO_RETURN_IF_ERROR((co_await site->Find(disks[0])).status());
    }
  }
  CO_ASSIGN_OR_RETURN(site->named_,
                      co_await site->OpenPath(site->paths_.disk, {}));
  const Registry& registry = site->named_->opened().registry;
  if (registry.disks().empty()) {
    co_return PosixError(EUCLEAN, site->named_->name() + " lists no disk");
  }
  CO_ASSIGN_OR_RETURN(site->home_, co_await site->Find(registry.disks(0)));
  site->identity_ = Identity(site->first_disk().disk->info());
  co_return site;
}

RealSite::~RealSite() {
  for (const auto& [uuid, disk] : disks_) {
    if (disk->login() != nullptr) disk->login()->FailWaiting();
  }
}

std::vector<Registry::Filesystem> RealSite::FilesystemsOn(
    const std::string& disk_uuid) {
  std::vector<Registry::Filesystem> found;
  for (const Registry::Filesystem& filesystem : registry().filesystems()) {
    if (std::ranges::count(SlicesOf(registry(), filesystem), disk_uuid,
                           &Registry::Slice::disk_uuid) > 0) {
      found.push_back(filesystem);
    }
  }
  return found;
}

disk::IoCounters RealSite::counters() const {
  disk::IoCounters total;
  for (const auto& [uuid, disk] : disks_) {
    const disk::IoCounters& its = disk->opened().disk->counters();
    total.reads += its.reads;
    total.writes += its.writes;
    total.flushes += its.flushes;
    total.read_bytes += its.read_bytes;
    total.written_bytes += its.written_bytes;
  }
  return total;
}

Task<StatusOr<fence::SharedDisk*>> RealSite::Open(Registry::Disk listed) {
  CO_ASSIGN_OR_RETURN(LabelledDisk * disk, co_await Find(std::move(listed)));
  co_return disk;
}

Task<StatusOr<LabelledDisk*>> RealSite::Find(Registry::Disk listed) {
  const std::string& uuid = listed.uuid();
  if (disks_.contains(uuid)) co_return disks_.at(uuid).get();
  const SharedMutex::Lock lock(opening_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  if (disks_.contains(uuid)) co_return disks_.at(uuid).get();
  auto& [error, next_search] = missing_[uuid];
  if (loop_.Now() < next_search) co_return error;

  error = OkStatus();
  for (const std::string& path : PathsFor(listed)) {
    const StatusOr<LabelledDisk*> disk = co_await OpenPath(path, uuid);
    if (disk.ok() || ErrnoOf(disk.status()) == EBUSY) co_return disk;
    error.Update(disk.status());
  }
  error = PosixError(
      ENODEV, absl::StrCat("a disk of the cluster is missing (",
                           error.message(), "); name it with -o disk=DISK"));
  next_search = loop_.Now() + kSearchInterval;
  co_return error;
}

fence::Host::Fate RealSite::FateOf(uint32_t slot,
                                   const disk::SlotRecord& record) {
  if (!fence::IsSameHost(record, identity_) &&
      record.boot_id() != identity_.boot_id()) {
    return Fate::kUnknown;
  }
  if (record.boot_id() != identity_.boot_id()) return Fate::kEnded;
  const ProcessState state = StateOf(record);
  // One disk can be reached as several files: by two paths, or as a guest's
  // device and as its host's image.
  if (identity_.lock_file().empty() || identity_.boot_id().empty() ||
      record.lock_file() != identity_.lock_file()) {
    return state == ProcessState::kEnded && fence::IsSameHost(record, identity_)
               ? Fate::kEnded
               : Fate::kUnknown;
  }
  if (record.pid() != identity_.pid() ||
      record.process() != identity_.process()) {
    if (!first_disk().IsSlotLocked(slot).value_or(true)) return Fate::kGone;
  }
  return state == ProcessState::kPaused ? Fate::kPaused : Fate::kRunning;
}

Status RealSite::Kill(const disk::SlotRecord& record) {
  return KillProcess(record);
}

Task<StatusOr<Registry>> RealSite::ReadRegistry() {
  CO_ASSIGN_OR_RETURN(
      disk::FoundRegistry found,
      co_await disk::ReadRegistry(*first_disk().area, first_disk().label));
  co_return std::move(found.registry);
}

// The other disks' copies only lead the way to the first disk.
Task<StatusOr<Registry>> RealSite::WriteRegistry(Registry registry) {
  CO_ASSIGN_OR_RETURN(
      registry, co_await disk::WriteRegistry(*first_disk().area,
                                             first_disk().label, registry));
  for (int i = 1; i < registry.disks_size(); i++) {
    const StatusOr<LabelledDisk*> disk = co_await Find(registry.disks(i));
    Status status = disk.status();
    if (disk.ok()) {
      status = co_await disk::CopyRegistry(*(*disk)->opened().area,
                                           (*disk)->opened().label, registry);
    }
    if (!status.ok()) LogWarning("%s", status.message());
  }
  co_return registry;
}

Task<Status> RealSite::Mend() {
  offline::OpenedDisk& disk = first_disk();
  if (disk.Damage().empty()) co_return OkStatus();
  for (const std::string& damage : disk.Damage()) {
    LogWarning("%s; mending it", damage);
  }
  CO_ASSIGN_OR_RETURN(disk.registry, co_await ReadRegistry());
  co_return co_await disk.Repair();
}

Task<StatusOr<volume::Volume*>> RealSite::OpenVolume(Registry registry,
                                                     uint32_t filesystem) {
  const auto listed = std::ranges::find(registry.filesystems(), filesystem,
                                        &Registry::Filesystem::id);
  if (listed == registry.filesystems().end()) {
    co_return PosixError(ENOENT, "the cluster has no such filesystem");
  }
  std::vector<volume::MemberDisk> members;
  for (const Registry::Slice& slice : SlicesOf(registry, *listed)) {
    const auto entry = std::ranges::find(registry.disks(), slice.disk_uuid(),
                                         &Registry::Disk::uuid);
    CO_ASSIGN_OR_RETURN(LabelledDisk * disk, co_await Find(*entry));
    members.push_back({disk->opened().label, *disk->opened().area});
  }
  if (!volumes_.contains(filesystem)) {
    CO_ASSIGN_OR_RETURN(
        auto opened,
        volume::OpenVolume(registry, listed->volume_id(), members));
    volumes_[filesystem] = std::move(opened);
  }
  co_return volumes_.at(filesystem).get();
}

std::unique_ptr<Workplace> RealSite::MakeWorkplace(uint32_t /*filesystem*/) {
  return std::make_unique<ThreadWorkplace>(loop_);
}

Task<StatusOr<LabelledDisk*>> RealSite::OpenPath(std::string path,
                                                 std::string uuid) {
  // A stranger's disk is looked at without taking any lock on it.
  if (!uuid.empty()) {
    CO_ASSIGN_OR_RETURN(
        const offline::OpenedDisk seen,
        co_await offline::OpenFormattedDisk(
            loop_, path, offline::Access::kInspect, paths_.initiator));
    if (seen.label.disk_uuid() != uuid) {
      co_return PosixError(ENODEV, seen.disk->info().path + " is another disk");
    }
  }
  CO_ASSIGN_OR_RETURN(offline::OpenedDisk opened,
                      co_await offline::OpenFormattedDisk(loop_, path, access_,
                                                          paths_.initiator));
  const disk::DiskInfo& info = opened.disk->info();
  if (access_ == offline::Access::kNode &&
      disk::AreDifferentDevices(opened.label.device_id(), info.device_id)) {
    co_return CopyError(info.path);
  }
  if (access_ == offline::Access::kNode && opened.disk->login() != nullptr) {
    opened.disk->login()->Keep([] {});
  }
  auto& disk = disks_[opened.label.disk_uuid()];
  disk = std::make_unique<LabelledDisk>(loop_.runtime(), std::move(opened));
  co_return disk.get();
}

std::vector<std::string> RealSite::PathsFor(
    const Registry::Disk& listed) const {
  std::vector<std::string> paths = paths_.others;
  // The registry has no CHAP secrets, and one target's LUNs usually share
  // theirs.
  const std::string plain = disk::WithoutSecret(paths_.disk);
  const size_t lun = plain.rfind('/') + 1;
  if (disk::IsUrl(plain) &&
      listed.last_path().starts_with(plain.substr(0, lun))) {
    paths.push_back(paths_.disk.substr(0, paths_.disk.rfind('/') + 1) +
                    listed.last_path().substr(lun));
  } else {
    paths.push_back(listed.last_path());
  }
  std::ranges::rotate(paths, paths.end() - 1);
  for (std::string& device : BlockDevices()) paths.push_back(std::move(device));
  return paths;
}

}  // namespace covey::node
