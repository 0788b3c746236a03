#include "node/clones.h"

#include "base/has.h"
#include "base/refusal.h"
#include "disk/iscsi_url.h"
#include "node/configure.h"
#include "node/kinship.h"
#include "node/new_authority.h"
#include "offline/clone.h"
#include "offline/partition_table.h"
#include "offline/relabel.h"

namespace covey::node {
namespace {

using disk::Registry;

StatusOr<Registry> ReadRegistry(Remote& remote) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  return remote.loop().RunUntilDone(site->home().ReadRegistry());
}

// The filesystem that an earlier run has made of that disk, if one has.
std::optional<std::string> AddedAs(Remote& remote, const Registry& registry,
                                   const std::string& path) {
  const StatusOr<Sighting> seen = LookAt(path, remote.paths().initiator);
  if (!seen.ok() || seen->label.clone_of().empty()) return std::nullopt;
  for (const Registry::Filesystem& filesystem : registry.filesystems()) {
    const auto& layout = volume::LayoutOf(registry, filesystem.volume_id());
    if (volume::DisksOf(registry, layout).contains(seen->label.disk_uuid())) {
      return filesystem.name();
    }
  }
  return std::nullopt;
}

StatusOr<std::string> Adopt(Remote& remote, const Registry& registry,
                            const CloneRequest& request) {
  EventLoop& loop = remote.loop();
  ASSIGN_OR_RETURN(offline::Clone clone,
                   loop.RunUntilDone(offline::Clone::Open(
                       loop, request.paths, remote.paths().initiator)));
  ASSIGN_OR_RETURN(const Registry::Filesystem original,
                   clone.Choose(request.filesystem));
  std::string name =
      request.name.empty() ? original.name() + "-clone" : request.name;
  RETURN_IF_ERROR(offline::CheckName(name));
  if (Has(registry.filesystems(), name, &Registry::Filesystem::name)) {
    return Refusal(
        EEXIST,
        "the cluster has a filesystem '%s' already; choose another with --name",
        name);
  }
  RETURN_IF_ERROR(loop.RunUntilDone(clone.Rebrand(loop)));
  clone.Close();
  remote.Refresh();
  for (const std::string& path : request.paths)
    offline::AnnouncePartitions(path);
  RETURN_IF_ERROR(Configure(remote, [&](Configuration& next) {
    clone.AddDisks(next.registry);
    return clone.AddFilesystem(next.registry, original, name);
  }));
  return name;
}

// Returns whether it has had its new identifiers already.
StatusOr<bool> CheckMayResign(EventLoop& loop, const Sighting& seen,
                              bool force) {
  const std::string& path = seen.info.path;
  const Registry::Disk* listed =
      volume::FindUuid(seen.registry.disks(), seen.label.disk_uuid());
  if (listed == nullptr) {
    if (!seen.label.clone_of().empty()) return false;
    return Invalid("%s holds no filesystem, and may be a quorum device", path);
  }
  if (IsKnownCopy(seen)) return false;
  const StatusOr<Sighting> recorded = LookAt(listed->last_path(), {});
  const bool there =
      recorded.ok() && recorded->label.disk_uuid() == listed->uuid();
  const StatusOr<Sighting> original =
      there ? recorded
            : Search({.disk = seen.path, .copies = {seen.path}}, *listed);
  const std::optional<bool> same =
      original.ok() ? AreOneDisk({}, seen, *original) : std::nullopt;
  if (IsOriginal(seen, *listed) || same.value_or(false)) {
    if (seen.label.clone_of().empty()) {
      return Refusal(EEXIST,
                     "%s is %s itself, and no copy of it; a cluster's own disk "
                     "keeps its identifiers",
                     path, listed->last_path());
    }
    RETURN_IF_ERROR(loop.RunUntilDone(CheckClusterIsIdle(loop, {seen.path})));
    return true;
  }
  if (same) return false;
  if (!force) {
    return Refusal(
        EMEDIUMTYPE,
        "%s has the label of %s, and nothing shows that it is only a copy; "
        "add --force if it is",
        path, listed->last_path());
  }
  RETURN_IF_ERROR(loop.RunUntilDone(CheckClusterIsIdle(loop, {seen.path})));
  return false;
}

}  // namespace

StatusOr<std::optional<std::string>> AddClone(Remote& remote,
                                              const CloneRequest& request) {
  ASSIGN_OR_RETURN(const Registry registry, ReadRegistry(remote));
  size_t copies = 0;
  for (const std::string& path : request.paths) {
    ASSIGN_OR_RETURN(const Kinship kin, KinshipOf(remote, registry, path));

    if (kin.kind == Kinship::kMember) {
      std::optional<std::string> added = AddedAs(remote, registry, path);
      if (added && (request.name.empty() || added == request.name)) {
        // The earlier run may not have given it its registry.
        remote.Refresh();
        RETURN_IF_ERROR(
            Configure(remote, [](Configuration&) { return OkStatus(); }));
        return added;
      }
      return Refusal(EEXIST, "%s is a disk of that cluster already, as %s",
                     disk::WithoutSecret(path),
                     kin.original.empty() ? "a quorum device" : kin.original);
    }
    if (kin.kind == Kinship::kCopy) copies++;
  }
  if (copies == 0) return std::nullopt;
  if (copies < request.paths.size()) {
    return Invalid(
        "only some of those are copies of the cluster's disks; add the others "
        "apart");
  }
  return Adopt(remote, registry, request);
}

StatusOr<bool> Resignature(const std::vector<std::string>& paths, bool force) {
  EventLoop loop;
  std::vector<std::string> foreign;
  std::vector<std::string> labelled;
  size_t finished = 0;
  for (const std::string& path : paths) {
    const StatusOr<Sighting> seen = LookAt(path, {});
    if (ErrnoOf(seen.status()) == EMEDIUMTYPE ||
        ErrnoOf(seen.status()) == ENODATA) {
      foreign.push_back(path);
      continue;
    }
    RETURN_IF_ERROR(seen.status());
    ASSIGN_OR_RETURN(const bool done, CheckMayResign(loop, *seen, force));
    finished += done ? 1 : 0;
    labelled.push_back(path);
  }
  if (!labelled.empty() && finished == labelled.size()) {
    // The last step of the earlier run may be left.
    for (const std::string& path : labelled) {
      ASSIGN_OR_RETURN(offline::OpenedDisk opened,
                       loop.RunUntilDone(offline::OpenFormattedDisk(
                           loop, path, offline::Access::kExclusive)));
      RETURN_IF_ERROR(loop.RunUntilDone(opened.Repair()));
    }
  } else if (!labelled.empty()) {
    ASSIGN_OR_RETURN(
        offline::Clone clone,
        loop.RunUntilDone(offline::Clone::Open(loop, labelled, {})));
    if (finished > 0 && !clone.seceding()) {
      return Invalid(
          "some of those are a cluster's own disks; name only copies");
    }
    if (clone.Filesystems().empty()) RETURN_IF_ERROR(clone.Choose({}).status());
    ASSIGN_OR_RETURN(const Registry::Authority authority,
                     NewAuthority(clone.cluster_name()));
    RETURN_IF_ERROR(loop.RunUntilDone(clone.Rebrand(loop)));
    RETURN_IF_ERROR(loop.RunUntilDone(clone.Secede(loop, authority)));
    clone.Close();
    for (const std::string& path : labelled) offline::AnnouncePartitions(path);
  }
  for (const std::string& path : foreign) {
    RETURN_IF_ERROR(loop.RunUntilDone(offline::ResignForeignDisk(loop, path)));
  }
  return finished < paths.size();
}

}  // namespace covey::node
