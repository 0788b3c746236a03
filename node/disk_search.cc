#include "node/disk_search.h"

#include <filesystem>

#include "base/refusal.h"
#include "node/host.h"
#include "offline/open_disk.h"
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
      return disk::IsSameDisk({.path = path}, {.path = copy}).value_or(false);
    });
  });
  return all;
}

bool IsKnownCopy(const Sighting& seen) {
  return disk::AreDifferentDevices(seen.label.device_id(), seen.info.device_id);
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
  if (!info.device_id.empty() && info.device_id == seen.label.device_id())
    return true;
  std::error_code error;
  return !info.image_path.empty() &&
         std::filesystem::equivalent(info.image_path, listed.last_path(),
                                     error);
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
    if (!disk::IsSameDisk(unproven[0].info, other.info).value_or(false)) {
      return TwinError(unproven[0], other);
    }
  }
  if (!unproven.empty()) return unproven[0];
  return Refusal(
      ENODEV,
      "a disk of the cluster is missing (%s); name it with -o disk=DISK",
      error.ok() ? listed.last_path() : MessageOf(error));
}

Status CheckNotCopy(const DiskPaths& paths, const Sighting& seen) {
  const Registry::Disk* listed =
      volume::FindUuid(seen.registry.disks(), seen.label.disk_uuid());
  if (listed == nullptr || IsOriginal(seen, *listed)) return OkStatus();
  if (!IsKnownCopy(seen)) {
    const StatusOr<Sighting> other = Search(paths, *listed);
    if (!other.ok())
      return ErrnoOf(other.status()) == ENODEV ? OkStatus() : other.status();
    if (disk::IsSameDisk(seen.info, other->info).value_or(false))
      return OkStatus();
    if (!IsOriginal(*other, *listed)) return TwinError(seen, *other);
  }
  return Refusal(EMEDIUMTYPE,
                 "%s is a copy of %s, and cannot take part in its cluster; %s",
                 seen.info.path, listed->last_path(), kAdvice);
}

}  // namespace covey::node
