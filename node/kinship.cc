#include "node/kinship.h"

#include "base/refusal.h"
#include "disk/iscsi_url.h"
#include "node/settings.h"
#include "offline/mkfs.h"

namespace covey::node {

using disk::Registry;

StatusOr<Kinship> KinshipOf(Remote& remote, const Registry& registry,
                            const std::string& path) {
  const StatusOr<Sighting> seen = LookAt(path, remote.paths().initiator);
  if (!seen.ok() || seen->label.cluster_uuid() != registry.cluster_uuid())
    return Kinship();
  Kinship kin = {.uuid = seen->label.disk_uuid()};
  const Registry::Disk* listed = volume::FindUuid(registry.disks(), kin.uuid);
  if (listed == nullptr) {
    const bool had_data =
        !seen->label.clone_of().empty() ||
        volume::FindUuid(seen->registry.disks(), kin.uuid) != nullptr;
    kin.kind = UsesDisk(registry, kin.uuid) ? Kinship::kMember
               : had_data                   ? Kinship::kCopy
                                            : Kinship::kStranger;
    return kin;
  }
  kin.original = listed->last_path();
  kin.kind = IsOriginal(*seen, *listed) ? Kinship::kMember : Kinship::kCopy;
  if (kin.kind == Kinship::kMember || IsKnownCopy(*seen)) {
    return kin;
  }
  ASSIGN_OR_RETURN(const Sighting member, [&]() -> StatusOr<Sighting> {
    DiskPaths paths = remote.paths();
    paths.others.push_back(paths.disk);
    StatusOr<Sighting> found = Search(paths, *listed);
    if (found.ok()) return found;
    return Refusal(
        EMEDIUMTYPE,
        "%s has the label of %s, which is missing, so it may be that "
        "very disk; remove that from the cluster first, or give it its old "
        "path",
        seen->info.path, kin.original);
  }());
  kin.original = member.info.path;
  const std::optional<bool> same = AreOneDisk(remote.paths(), *seen, member);
  if (!same) {
    return Refusal(
        EMEDIUMTYPE,
        "%s and %s have the same label, and nothing tells them apart",
        seen->info.path, kin.original);
  }
  kin.kind = *same ? Kinship::kMember : Kinship::kCopy;
  return kin;
}

StatusOr<std::string> FindMemberDisk(Remote& remote, const Registry& registry,
                                     const std::string& name) {
  if (volume::FindUuid(registry.disks(), name) != nullptr) return name;
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  for (const Registry::Disk& listed : registry.disks()) {
    // Only one that is gone goes by its path, which may lead to another by now.
    if (listed.last_path() == offline::PathHint(name) &&
        (listed.state() == Registry::Disk::FAILED ||
         !remote.loop().RunUntilDone(site->Find(listed)).ok())) {
      const StatusOr<Sighting> seen = LookAt(name, remote.paths().initiator);
      if (!seen.ok() || volume::FindUuid(registry.disks(),
                                         seen->label.disk_uuid()) == nullptr) {
        return listed.uuid();
      }
    }
  }
  ASSIGN_OR_RETURN(const Kinship kin, KinshipOf(remote, registry, name));

  if (kin.kind == Kinship::kMember && !kin.original.empty()) return kin.uuid;
  return Refusal(ENOENT,
                 "%s is not a disk of that cluster; see covey disk list",
                 disk::WithoutSecret(name));
}

}  // namespace covey::node
