#include "node/kinship.h"

#include "base/refusal.h"
#include "node/settings.h"
#include "offline/mkfs.h"

namespace covey::node {

using disk::Registry;

StatusOr<Kinship> KinshipOf(Remote& remote, const Registry& registry,
                            const std::string& path) {
  const StatusOr<Sighting> seen = LookAt(path, remote.paths().initiator);
  if (!seen.ok() || seen->label.cluster_uuid() != registry.cluster_uuid())
    return Kinship();
  Kinship kin = {.uuid = seen->label.disk_uuid(),
                 .generation = seen->registry.generation()};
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
  if (kin.kind == Kinship::kMember ||
      disk::AreDifferentDevices(seen->label.device_id(),
                                seen->info.device_id)) {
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
  const std::optional<bool> same = disk::IsSameDisk(seen->info, member.info);
  kin.kind = !same   ? Kinship::kDoubtful
             : *same ? Kinship::kMember
                     : Kinship::kCopy;
  return kin;
}

StatusOr<std::string> FindMemberDisk(Remote& remote, const Registry& registry,
                                     const std::string& name) {
  const StatusOr<Sighting> seen = LookAt(name, remote.paths().initiator);
  for (const Registry::Disk& listed : registry.disks()) {
    if (listed.uuid() == name ||
        (seen.ok() && listed.uuid() == seen->label.disk_uuid())) {
      return listed.uuid();
    }
  }
  // A disk that has taken its path is a member by now, and was found above.
  for (const Registry::Disk& listed : registry.disks()) {
    if (listed.last_path() == offline::PathHint(name)) return listed.uuid();
  }
  return Refusal(ENOENT,
                 "%s is not a disk of that cluster; see covey disk list",
                 disk::WithoutSecret(name));
}

}  // namespace covey::node
