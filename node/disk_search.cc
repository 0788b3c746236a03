#include "node/disk_search.h"

#include <filesystem>

#include "base/refusal.h"
#include "disk/frame.h"
#include "disk/iscsi_url.h"
#include "disk/label.h"
#include "node/host.h"
#include "offline/open_disk.h"
#include "offline/open_disk_reserved.h"
#include "volume/layout.h"

namespace covey::node {
namespace {

using disk::Registry;

constexpr char kAdvice[] =
    "name the original, or use covey disk add or covey disk resignature";

std::vector<std::string> Candidates(const DiskPaths& paths,
                                    const Registry::Disk& listed) {
  std::vector<std::string> all = {listed.last_path()};
  // The registry has no CHAP secrets, and one target's LUNs usually share
  // theirs.
  const std::string plain = disk::WithoutSecret(paths.disk);
  const size_t lun = plain.rfind('/') + 1;
  if (disk::IsUrl(plain) &&
      listed.last_path().starts_with(plain.substr(0, lun))) {
    all[0] = paths.disk.substr(0, paths.disk.rfind('/') + 1) +
             listed.last_path().substr(lun);
  }
  all.insert(all.end(), paths.others.begin(), paths.others.end());
  for (std::string& device : BlockDevices()) all.push_back(std::move(device));
  std::erase_if(all, [&](const std::string& path) {
    return std::ranges::any_of(paths.copies, [&](const std::string& copy) {
      // The host lists the partitions of a copy too.
      return disk::IsSameDisk({.path = path, .is_partition = true},
                              {.path = copy})
          .value_or(false);
    });
  });
  return all;
}

// No node looks at the claim blocks of the last slots until all others are
// taken.
Task<Status> WriteAndLook(EventLoop& loop, offline::OpenedDisk& a,
                          offline::OpenedDisk& b, bool& seen) {
  constexpr uint64_t kBlocks = 64;
  const uint64_t at =
      a.label.claims_offset_bytes() +
      ((a.label.slot_count() - 1 -
        loop.Below(std::min<uint64_t>(kBlocks, a.label.slot_count()))) *
       kBlockBytes);
  const Buffer nonce = disk::PadToBlocks(disk::NewUuid(loop));
  const Buffer there = Buffer::Uninitialized(kBlockBytes);
  const Buffer here = Buffer::Uninitialized(kBlockBytes);
  CO_RETURN_IF_ERROR(co_await a.area->Write(at, {nonce}));
  CO_RETURN_IF_ERROR(
      co_await a.area->Flush());  // A path may have its own cache.
  CO_RETURN_IF_ERROR(co_await b.area->Read(at, there));
  CO_RETURN_IF_ERROR(co_await a.area->Read(at, here));
  // Another command may have been making the same test.
  if (here.view() != nonce.view()) co_return PosixError(EAGAIN);
  seen = there.view() == nonce.view();
  co_return co_await a.area->Write(at, {Buffer::Zeroed(kBlockBytes)});
}

Status TwinError(const Sighting& a, const Sighting& b) {
  return Refusal(
      EMEDIUMTYPE,
      "%s and %s have the same label, and nothing tells which is the copy; "
      "detach one, or use covey disk add or covey disk resignature on it",
      a.info.path, b.info.path);
}

}  // namespace

StatusOr<Sighting> LookAt(const std::string& path,
                          const std::string& initiator) {
  EventLoop loop;
  ASSIGN_OR_RETURN(const offline::OpenedDisk seen,
                   loop.RunUntilDone(offline::OpenFormattedDisk(
                       loop, path, offline::Access::kInspect, initiator)));
  return Sighting{path, seen.disk->info(), seen.disk->size_bytes(), seen.label,
                  seen.registry};
}

// An image has no identifier, so it goes by being where it was.
bool IsOriginal(const Sighting& seen, const Registry::Disk& listed) {
  const disk::DiskInfo& info = seen.info;
  const uint64_t start_bytes = seen.label.partition_start_bytes();
  if (start_bytes != 0 && start_bytes != info.partition_start_bytes)
    return false;
  if (!info.device_id.empty() && info.device_id == seen.label.device_id())
    return true;
  std::error_code error;
  return !info.image_path.empty() &&
         std::filesystem::equivalent(info.image_path, listed.last_path(),
                                     error);
}

std::optional<bool> AreOneDisk(const DiskPaths& paths, const Sighting& a,
                               const Sighting& b) {
  if (const std::optional<bool> same = disk::IsSameDisk(a.info, b.info))
    return same;
  if (!paths.may_write) return true;
  EventLoop loop;
  auto first = loop.RunUntilDone(offline::OpenFormattedDisk(
      loop, a.path, offline::Access::kNode, paths.initiator));
  auto second = loop.RunUntilDone(offline::OpenFormattedDisk(
      loop, b.path, offline::Access::kInspect, paths.initiator));
  bool seen = false;
  if (!first.ok() || !second.ok() ||
      !loop
           .RunUntilDone(offline::WithKey(
               loop, *first->disk, WriteAndLook(loop, *first, *second, seen)))
           .ok()) {
    return std::nullopt;
  }
  return seen;
}

StatusOr<Sighting> Search(const DiskPaths& paths,
                          const Registry::Disk& listed) {
  std::vector<Sighting> unproven;
  Status error;
  for (const std::string& path : Candidates(paths, listed)) {
    StatusOr<Sighting> seen = LookAt(path, paths.initiator);
    if (!seen.ok()) {
      error.Update(seen.status());
    } else if (seen->label.disk_uuid() != listed.uuid()) {
      error.Update(Refusal(ENODEV, "%s is another disk", seen->info.path));
    } else if (IsKnownCopy(*seen)) {
      error.Update(Refusal(ENODEV, "%s is only a copy of it", seen->info.path));
    } else if (IsOriginal(*seen, listed)) {
      return seen;
    } else {
      unproven.push_back(*std::move(seen));
    }
  }
  for (const Sighting& other : unproven) {
    if (!AreOneDisk(paths, unproven[0], other).value_or(false)) {
      return TwinError(unproven[0], other);
    }
  }
  if (!unproven.empty()) return unproven[0];
  return Refusal(
      ENODEV,
      "a disk of the cluster is missing (%s); name it with -o disk=DISK",
      error.ok() ? listed.last_path() : MessageOf(error));
}

bool IsProvenCopy(const DiskPaths& paths, const Sighting& seen) {
  const Registry::Disk* listed =
      volume::FindUuid(seen.registry.disks(), seen.label.disk_uuid());
  if (listed == nullptr || IsOriginal(seen, *listed)) return false;
  if (IsKnownCopy(seen)) return true;
  const StatusOr<Sighting> other = Search(paths, *listed);
  return other.ok() && !AreOneDisk(paths, seen, *other).value_or(true);
}

Status CheckNotCopy(const DiskPaths& paths, const Sighting& seen) {
  const Registry::Disk* listed =
      volume::FindUuid(seen.registry.disks(), seen.label.disk_uuid());
  if (listed == nullptr || IsOriginal(seen, *listed)) return OkStatus();
  if (!IsKnownCopy(seen)) {
    const StatusOr<Sighting> other = Search(paths, *listed);
    if (!other.ok())
      return ErrnoOf(other.status()) == ENODEV ? OkStatus() : other.status();
    const std::optional<bool> same = AreOneDisk(paths, seen, *other);
    if (same.value_or(false)) return OkStatus();
    if (!same || !IsOriginal(*other, *listed)) return TwinError(seen, *other);
  }
  return Refusal(EMEDIUMTYPE,
                 "%s is a copy of %s, and cannot take part in its cluster; %s",
                 seen.info.path, listed->last_path(), kAdvice);
}

}  // namespace covey::node
