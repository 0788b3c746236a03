#include "node/real_site.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/file_identity.h"
#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"
#include "node/host.h"
#include "node/settings.h"
#include "node/thread_workplace.h"
#include "volume/private_volume.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using disk::Registry;
using offline::Access;

// Looking for a disk takes long, so one that is missing is not sought all the
// time.
constexpr Duration kSearchInterval = 3s;

std::string LockFileOf(const disk::DiskInfo& info) {
  const auto file =
      Identify(info.image_path.empty() ? info.path : info.image_path);
  return file.ok() && info.locks_cover_all_paths
             ? absl::StrCat(file->device, ":", file->inode)
             : "";
}

}  // namespace

StatusOr<rpc::Credentials> CredentialsFrom(const Registry& registry,
                                           std::string_view name) {
  return rpc::SignNode(
      {registry.authority().certificate_pem(), registry.authority().key_pem()},
      name);
}

Task<StatusOr<std::unique_ptr<RealSite>>> RealSite::Open(EventLoop& loop,
                                                         Paths paths,
                                                         Access access) {
  paths.may_write = access == Access::kNode || access == Access::kExclusive;
  std::unique_ptr<RealSite> site(new RealSite(loop, std::move(paths), access));
  CO_RETURN_IF_ERROR(co_await site->Load());
  co_return site;
}

Task<Status> RealSite::Load() {
  identity_ = ThisProcess();
  CO_ASSIGN_OR_RETURN(const Sighting seen,
                      LookAt(paths_.disk, paths_.initiator));
  const std::string& uuid = seen.label.disk_uuid();
  const Registry::Disk* listed = volume::FindUuid(seen.registry.disks(), uuid);
  if (listed == nullptr && !seen.label.clone_of().empty()) {
    co_return Refusal(
        EMEDIUMTYPE,
        "%s is a copy that was being given new identifiers; run covey disk "
        "add or covey disk resignature on it again",
        seen.info.path);
  }
  // A copy that needs no other disk may be looked at and checked.
  if (access_ == Access::kNode || seen.registry.disks_size() > 1) {
    CO_RETURN_IF_ERROR(CheckNotCopy(paths_, seen));
  }
  // Only the home shows whether other hosts are at work, so a tool must have
  // that to itself before it takes the keys of another disk.
  const bool alone = access_ == Access::kExclusive || access_ == Access::kCheck;
  if (access_ == Access::kExclusive && seen.registry.disks_size() > 1) {
    CO_RETURN_IF_ERROR((co_await Open(loop_, paths_, Access::kCheck)).status());
  }
  CO_ASSIGN_OR_RETURN(named_, co_await OpenPath(paths_.disk));
  CO_ASSIGN_OR_RETURN(
      Home::Discovery found,
      co_await home().Discover(named_disk().registry, /*thorough=*/false));
  registry_ = std::move(found.registry);
  if (alone && !found.missing.empty()) co_return volume::ErrorOf(found.missing);
  health().Presume(found.missing);
  co_return OkStatus();
}

RealSite::~RealSite() {
  for (const auto& [uuid, known] : disks_) {
    if (known.disk->login() != nullptr) known.disk->login()->FailWaiting();
  }
}

std::vector<Registry::Filesystem> RealSite::FilesystemsOn(
    const std::string& disk_uuid) {
  std::vector<Registry::Filesystem> found;
  for (const Registry::Filesystem& filesystem : registry_.filesystems()) {
    if (volume::DisksWithRepository(registry_, filesystem.volume_id())
            .contains(disk_uuid))
      found.push_back(filesystem);
  }
  return found;
}

StatusOr<Registry::Filesystem> RealSite::ChooseFilesystem(
    const std::string& name) {
  const auto* named =
      volume::FindId(registry_.filesystems(), NamedFilesystem());
  if (name.empty() && named != nullptr) return *named;
  return volume::FindFilesystem(registry_, name);
}

offline::OpenedDisk& RealSite::first_disk() const {
  return dynamic_cast<LabelledDisk&>(home().first()).opened();
}

std::vector<offline::OpenedDisk*> RealSite::OpenDisks() const {
  std::vector<offline::OpenedDisk*> disks;
  for (const auto& [uuid, known] : disks_) {
    if (!IsDropped(uuid)) disks.push_back(&known.disk->opened());
  }
  return disks;
}

RealSite::Paths RealSite::CurrentPaths() const {
  Paths paths = paths_;
  for (const auto& [uuid, known] : disks_) {
    if (&known.disk->opened() == &first_disk()) paths.disk = known.path;
    if (!Has(paths.others, known.path)) paths.others.push_back(known.path);
  }
  return paths;
}

disk::IoCounters RealSite::counters() const {
  disk::IoCounters total;
  for (const auto& [uuid, known] : disks_) {
    const disk::IoCounters& its = known.disk->opened().disk->counters();
    total.reads += its.reads;
    total.writes += its.writes;
    total.flushes += its.flushes;
    total.read_bytes += its.read_bytes;
    total.written_bytes += its.written_bytes;
  }
  return total;
}

const disk::SlotRecord& RealSite::identity() const {
  const auto first = disks_.find(first_disk().label.disk_uuid());
  if (first != disks_.end()) identity_.set_lock_file(first->second.lock_file);
  return identity_;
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
  const bool sees_lock = std::ranges::any_of(disks_, [&](const auto& entry) {
    return entry.second.lock_file == record.lock_file();
  });
  if (record.lock_file().empty() || identity_.boot_id().empty() || !sees_lock) {
    return state == ProcessState::kEnded && fence::IsSameHost(record, identity_)
               ? Fate::kEnded
               : Fate::kUnknown;
  }
  if ((record.pid() != identity_.pid() ||
       record.process() != identity_.process()) &&
      std::ranges::none_of(disks_, [&](const auto& entry) {
        return entry.second.disk->opened().IsSlotLocked(slot).value_or(true);
      })) {
    return Fate::kGone;
  }
  return state == ProcessState::kPaused ? Fate::kPaused : Fate::kRunning;
}

Status RealSite::Kill(const disk::SlotRecord& record) {
  return KillProcess(record);
}

Task<StatusOr<MemberDisk*>> RealSite::Find(Registry::Disk listed) {
  co_return co_await FindLabelled(std::move(listed));
}

Task<StatusOr<LabelledDisk*>> RealSite::FindLabelled(Registry::Disk listed) {
  const std::string& uuid = listed.uuid();
  const uint64_t area_bytes = listed.data_offset_bytes() + listed.data_bytes();
  const auto is_ready = [&] {
    return disks_.contains(uuid) &&
           disks_.at(uuid).disk->area().size_bytes() >= area_bytes;
  };
  if (is_ready()) co_return disks_.at(uuid).disk.get();
  const SharedMutex::Lock lock(opening_[uuid], SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  if (!disks_.contains(uuid)) {
    if (loop_.Now() < missing_[uuid].second) co_return missing_[uuid].first;
    StatusOr<Sighting> seen = co_await Look(
        [paths = paths_, listed] { return Search(paths, listed); });
    if (seen.ok() &&
        seen->label.cluster_uuid() != named_disk().label.cluster_uuid()) {
      seen =
          Refusal(ENODEV, "%s belongs to another cluster now", seen->info.path);
    }
    if (!seen.ok()) {
      missing_[uuid] = {seen.status(), loop_.Now() + kSearchInterval};
      co_return seen.status();
    }
    CO_RETURN_IF_ERROR((co_await OpenPath(seen->path)).status());
  }
  if (disks_.contains(uuid) && !is_ready()) {
    CO_RETURN_IF_ERROR(co_await Enlarge(uuid, area_bytes));
  }
  if (is_ready()) co_return disks_.at(uuid).disk.get();
  co_return Refusal(ENODEV, "%s has just changed", listed.last_path());
}

Task<StatusOr<MemberDisk*>> RealSite::Reopen(Registry::Disk listed) {
  missing_.erase(listed.uuid());
  if (const auto it = disks_.find(listed.uuid()); it != disks_.end()) {
    LabelledDisk& disk = *it->second.disk;
    disk.opened().disk->Forgive();
    const Status status = (co_await disk.ReadRegistry()).status();
    // A login is renewed by itself. A device may be back under another name.
    if (!status.ok() && disk.login() != nullptr) co_return status;
    if (!status.ok() && disks_.contains(listed.uuid())) Retire(listed.uuid());
  }
  co_return co_await Find(std::move(listed));
}

std::vector<MemberDisk*> RealSite::ReleaseOthers(const Registry& registry) {
  std::vector<MemberDisk*> released;
  for (auto it = disks_.begin(); it != disks_.end();) {
    const std::string uuid = (it++)->first;
    if (!UsesDisk(registry, uuid)) released.push_back(Retire(uuid));
  }
  return released;
}

Task<Status> RealSite::Mend() {
  CO_ASSIGN_OR_RETURN(const Registry registry, co_await home().ReadRegistry());
  for (offline::OpenedDisk* disk : OpenDisks()) {
    if (!volume::HomeDisks(registry).contains(disk->label.disk_uuid()))
      continue;
    for (const std::string& damage : disk->Damage())
      LogWarning("%s; mending it", damage);
    disk->registry = registry;
    CO_RETURN_IF_ERROR(co_await disk->Repair());
  }
  co_return OkStatus();
}

Task<Status> RealSite::Amend(absl::FunctionRef<Status(Registry&)> edit) {
  Registry next = registry_;
  CO_RETURN_IF_ERROR(edit(next));
  CO_ASSIGN_OR_RETURN(registry_,
                      co_await home().WriteRegistry(std::move(next)));
  co_return OkStatus();
}

Task<StatusOr<std::unique_ptr<volume::Volume>>> RealSite::OpenVolume(
    uint32_t volume_id) {
  CO_RETURN_IF_ERROR(volume::CheckVolume(registry_, volume_id));
  volume::Devices devices;
  for (const std::string& uuid :
       volume::DisksOf(registry_, volume::LayoutOf(registry_, volume_id))) {
    if (IsDropped(uuid)) continue;
    CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await Find(*volume::FindUuid(
                                               registry_.disks(), uuid)));
    devices[uuid] = &disk->area();
  }
  co_return volume::PrivateVolume::Open(loop_, registry_, volume_id, devices);
}

std::unique_ptr<Workplace> RealSite::MakeWorkplace(
    FilesystemId /*filesystem*/) {
  return std::make_unique<ThreadWorkplace>(loop_);
}

Task<StatusOr<Sighting>> RealSite::Look(
    std::function<StatusOr<Sighting>()> look) {
  if (access_ != Access::kNode) co_return look();
  co_return co_await lookout_.Run(loop_, std::move(look));
}

Task<StatusOr<LabelledDisk*>> RealSite::OpenPath(std::string path) {
  CO_ASSIGN_OR_RETURN(offline::OpenedDisk opened,
                      co_await offline::OpenFormattedDisk(loop_, path, access_,
                                                          paths_.initiator));
  if (access_ == Access::kNode && opened.disk->login() != nullptr) {
    opened.disk->login()->Keep([] {});
  }
  Known& known = disks_[opened.label.disk_uuid()];
  if (!known.disk) {
    known.path = path;
    known.lock_file = LockFileOf(opened.disk->info());
    known.disk =
        std::make_unique<LabelledDisk>(loop_.runtime(), std::move(opened));
  }
  co_return known.disk.get();
}

// Opening it once more shows whether this host knows that the disk has grown.
Task<Status> RealSite::Enlarge(std::string uuid, uint64_t area_bytes) {
  offline::OpenedDisk& opened = disks_.at(uuid).disk->opened();
  const StatusOr<Sighting> seen = co_await Look(
      [path = disks_.at(uuid).path, initiator = paths_.initiator] {
        return LookAt(path, initiator);
      });
  if (!seen.ok() || seen->label.disk_uuid() != uuid ||
      seen->label.area_bytes() < area_bytes) {
    co_return Refusal(ENXIO, "%s has not grown on this host; rescan it there",
                      opened.disk->info().path);
  }
  opened.label = seen->label;
  opened.disk->Enlarge(seen->size_bytes);
  opened.area->Enlarge(seen->label.area_bytes());
  co_return OkStatus();
}

MemberDisk* RealSite::Retire(const std::string& uuid) {
  LabelledDisk& disk = *retired_.emplace_back(std::move(disks_.at(uuid).disk));
  disks_.erase(uuid);
  disk.opened().disk->Unlock();
  return &disk;
}

}  // namespace covey::node
