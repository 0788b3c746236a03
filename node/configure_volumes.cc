#include "node/configure_volumes.h"

#include <thread>

#include "base/has.h"
#include "base/refusal.h"
#include "node/configure.h"
#include "node/kinship.h"
#include "offline/relabel.h"
#include "volume/edits.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using disk::Registry;
using Disks = std::vector<std::string>;  // Their UUIDs.

constexpr Duration kPollInterval = 100ms;
// For a cluster that does not answer, as while it recovers.
constexpr Duration kSilencePatience = 2min;

// Whether it has come true. An error ends the wait.
using Goal = std::function<StatusOr<bool>(const proto::Report&)>;

// Returns false if the cluster is not running.
StatusOr<bool> Await(Remote& remote, const Goal& goal) {
  for (Instant heard = remote.loop().Now();;
       std::this_thread::sleep_for(kPollInterval)) {
    const StatusOr<proto::Report> report = remote.Connect();
    if (ErrnoOf(report.status()) == ENOTCONN) return false;
    if (!report.ok()) {
      if (remote.loop().Now() - heard > kSilencePatience)
        return report.status();
      remote.Refresh();
      continue;
    }
    heard = remote.loop().Now();
    const auto stable = [](const proto::Report::Node& node) {
      return node.state() == "stable";
    };
    if (!std::ranges::all_of(report->nodes(), stable) ||
        !volume::DisksIn(report->view().registry(), Registry::Disk::RETURNING)
             .empty()) {
      continue;
    }
    ASSIGN_OR_RETURN(const bool reached, goal(*report));
    if (reached) return true;
  }
}

// Whether no master has a copy or a comparison left to do in that volume and
// its repository, or with 0 in any.
StatusOr<bool> IsSwept(const proto::Report& report, uint32_t volume_id,
                       const VolumeRequest& request) {
  const Registry& registry = report.view().registry();
  for (const proto::Report::Mirror& mirror : report.mirrors()) {
    const Registry::Volume* found =
        volume::FindId(registry.volumes(), mirror.volume_id());
    if (found == nullptr) continue;
    const Registry::Volume& listed = *found;
    if ((volume_id != 0 && listed.id() != volume_id &&
         listed.id() != volume::RepositoryOf(registry, volume_id)) ||
        (!volume::NeedsRevive(registry, listed.layout()) &&
         listed.check() == Registry::Volume::NONE &&
         mirror.suspect_bytes() == 0)) {
      continue;
    }
    if (mirror.master().empty()) {
      return PosixError(
          ENODEV, "no server-capable node reaches all of the volume's disks");
    }
    const uint64_t size = volume::LengthOf(registry, listed.layout());
    request.on_progress(std::min(size, mirror.progress().watermark_bytes()),
                        size);
    return false;
  }
  return true;
}

StatusOr<bool> AwaitRevive(Remote& remote, uint32_t volume_id,
                           const Disks& disks, const VolumeRequest& request) {
  return Await(remote, [&](const proto::Report& report) -> StatusOr<bool> {
    for (const Registry::Disk& listed : report.view().registry().disks()) {
      if (listed.state() == Registry::Disk::FAILED &&
          Has(disks, listed.uuid())) {
        return Refusal(
            EIO,
            "%s has failed meanwhile (%s); the copy goes on if it comes back",
            listed.last_path(), listed.trouble());
      }
    }
    return IsSwept(report, volume_id, request);
  });
}

StatusOr<uint32_t> ChooseVolume(Remote& remote, const VolumeRequest& request) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  ASSIGN_OR_RETURN(
      const auto filesystem,
      ChooseFilesystem(remote, site->registry(), request.filesystem));
  RETURN_IF_ERROR(
      volume::CheckVolume(site->registry(), filesystem.volume_id()));
  return filesystem.volume_id();
}

// Makes `use` of the request's disks, in their order, and returns their UUIDs.
StatusOr<Disks> UseDisks(Remote& remote, const VolumeRequest& request,
                         const DiskUse& use) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  offline::MkfsOptions options = {.name = site->registry().cluster_name(),
                                  .force = request.force};
  Disks members;  // Empty for each that is new.
  for (const std::string& path : request.disks) {
    ASSIGN_OR_RETURN(const Kinship kin,
                     KinshipOf(remote, site->registry(), path));

    const bool member = kin.kind == Kinship::kMember && !kin.original.empty();
    if (member && Has(members, kin.uuid))
      return Invalid("%s is named twice", kin.original);
    members.push_back(member ? kin.uuid : "");
    if (!member) options.paths.push_back(path);
  }
  Disks all;
  const auto use_all = [&](Registry& registry, const Disks& added) {
    all = members;
    auto next = added.begin();
    for (std::string& uuid : all) {
      if (uuid.empty()) uuid = *next++;
      const Registry::Disk* listed = volume::FindUuid(registry.disks(), uuid);
      if (listed == nullptr || listed->state() == Registry::Disk::FAILED ||
          listed->leaving()) {
        return Invalid(
            "a disk that has failed or is being removed cannot be used; see "
            "covey disk list");
      }
    }
    return use(registry, all);
  };
  RETURN_IF_ERROR(options.paths.empty()
                      ? Configure(remote,
                                  [&](Configuration& next) {
                                    return use_all(next.registry, {});
                                  })
                      : AddNewDisks(remote, options, use_all).status());
  return all;
}

// The labels of the volume's disks and of the members that are named, made as
// large as those disks are now.
StatusOr<std::vector<disk::Label>> EnlargeDisks(Remote& remote,
                                                uint32_t volume_id,
                                                const VolumeRequest& request) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  const Registry& registry = site->registry();
  volume::Uuids uuids =
      volume::DisksOf(registry, volume::LayoutOf(registry, volume_id));
  for (const std::string& path : request.disks) {
    ASSIGN_OR_RETURN(const Kinship kin, KinshipOf(remote, registry, path));
    if (kin.kind == Kinship::kMember && !kin.original.empty())
      uuids.insert(kin.uuid);
  }
  DiskPaths paths = remote.paths();
  paths.others.push_back(paths.disk);
  std::vector<disk::Label> labels;
  for (const std::string& uuid : uuids) {
    if (site->IsDropped(uuid)) continue;
    ASSIGN_OR_RETURN(const Sighting seen,
                     Search(paths, *volume::FindUuid(registry.disks(), uuid)));
    ASSIGN_OR_RETURN(labels.emplace_back(),
                     remote.loop().RunUntilDone(offline::EnlargeDisk(
                         remote.loop(), seen.path, paths.initiator)));
  }
  return labels;
}

// New disks with no layout given are to be as safe as the volume is.
StatusOr<volume::Shape> ShapeForGrowth(const Registry& registry,
                                       const volume::Layout& layout,
                                       const Disks& disks,
                                       const std::string& text) {
  const volume::Uuids own = volume::DisksOf(registry, layout);
  const auto is_own = [&](const std::string& uuid) {
    return own.contains(uuid);
  };
  if (text.empty() && std::ranges::all_of(disks, is_own))
    return volume::ShapeOf(registry, layout);
  ASSIGN_OR_RETURN(volume::Shape shape, volume::ParseShape(text, disks));
  if (!text.empty() || !volume::HasMirror(layout)) return shape;
  if (disks.size() == 1) {
    return Invalid(
        "the volume is mirrored, so name two disks; to add space that is not, "
        "add --layout 1");
  }
  shape.kind = volume::Layout::MIRROR;
  return shape;
}

Status Retire(Registry& registry, const std::string& uuid, Disks targets) {
  const Registry::Disk* listed = volume::FindUuid(registry.disks(), uuid);
  if (listed == nullptr)
    return PosixError(ENOENT, "that disk has just been removed");
  const std::string path = listed->last_path();
  for (const Registry::QuorumDevice& device : registry.quorum().devices()) {
    if (Has(device.disks(), uuid, &Registry::Disk::uuid)) {
      return Refusal(
          EBUSY, "%s is a quorum device; use covey quorum add --replace first",
          path);
    }
  }
  if (Has(targets, uuid)) return Invalid("%s cannot replace itself", path);
  const Registry before = registry;
  const bool removal = targets.empty();
  if (removal && listed->state() == Registry::Disk::FAILED) {
    for (const Registry::Volume& each : before.volumes()) {
      if (!volume::DisksOf(registry, each.layout()).contains(uuid)) continue;
      RETURN_IF_ERROR(volume::Detach(registry, each.id(), uuid));
    }
  }
  for (const Registry::Disk& other : registry.disks()) {
    if (removal && other.uuid() != uuid) targets.push_back(other.uuid());
  }
  Status status = volume::Evacuate(registry, uuid, targets);
  if (ErrnoOf(status) != ENOSPC) return status;
  return Refusal(
      ENOSPC, "cannot move what %s holds: %s; %s", path, status.message(),
      removal ? "add a disk first, or drop its leg with covey volume detach"
              : "choose a larger disk");
}

}  // namespace

StatusOr<bool> GrowVolume(Remote& remote, const VolumeRequest& request) {
  ASSIGN_OR_RETURN(const uint32_t id, ChooseVolume(remote, request));
  ASSIGN_OR_RETURN(const std::vector<disk::Label> labels,
                   EnlargeDisks(remote, id, request));
  RETURN_IF_ERROR(
      UseDisks(remote, request,
               [&](Registry& registry, const Disks& disks) -> Status {
                 for (const disk::Label& label : labels) {
                   Registry::Disk* listed = volume::FindUuid(
                       *registry.mutable_disks(), label.disk_uuid());
                   if (listed != nullptr)
                     listed->set_data_bytes(label.data_bytes());
                 }
                 ASSIGN_OR_RETURN(
                     const volume::Shape shape,
                     ShapeForGrowth(registry, volume::LayoutOf(registry, id),
                                    disks, request.layout));
                 return volume::Grow(registry, id, shape);
               })
          .status());
  return AwaitNewDisks(remote);
}

StatusOr<bool> AttachLeg(Remote& remote, const VolumeRequest& request) {
  ASSIGN_OR_RETURN(const uint32_t id, ChooseVolume(remote, request));
  ASSIGN_OR_RETURN(
      const Disks disks,
      UseDisks(remote, request,
               [&](Registry& registry, const Disks& all) -> Status {
                 ASSIGN_OR_RETURN(const volume::Shape leg,
                                  volume::ParseShape(request.layout, all));
                 return Annotate(volume::Attach(registry, id, leg),
                                 "cannot add the leg");
               }));
  return AwaitRevive(remote, id, disks, request);
}

StatusOr<bool> DetachLeg(Remote& remote, const VolumeRequest& request) {
  ASSIGN_OR_RETURN(const uint32_t id, ChooseVolume(remote, request));
  RETURN_IF_ERROR(Configure(remote, [&](Configuration& next) -> Status {
    ASSIGN_OR_RETURN(
        const std::string uuid,
        FindMemberDisk(remote, next.registry, request.disks.at(0)));
    return volume::Detach(next.registry, id, uuid);
  }));
  return AwaitNewDisks(remote);
}

StatusOr<bool> RetireDisk(Remote& remote, const std::string& old,
                          const VolumeRequest& request) {
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  ASSIGN_OR_RETURN(const std::string uuid,
                   FindMemberDisk(remote, site->registry(), old));
  const Registry::Disk listed =
      *volume::FindUuid(site->registry().disks(), uuid);
  ASSIGN_OR_RETURN(
      const Disks disks,
      UseDisks(remote, request, [&](Registry& registry, const Disks& all) {
        return Retire(registry, uuid, all);
      }));
  ASSIGN_OR_RETURN(const bool running,
                   AwaitRevive(remote, /*volume_id=*/0, disks, request));
  remote.Refresh();
  ASSIGN_OR_RETURN(site, remote.Disks());
  if (volume::FindUuid(site->registry().disks(), uuid) != nullptr) {
    if (!running) return false;
    return Refusal(EIO,
                   "%s is still needed, since another disk has failed; see "
                   "covey volume show",
                   listed.last_path());
  }
  // One that has failed may be all that is left of what was done on it alone.
  if (listed.state() == Registry::Disk::FAILED) return true;
  DiskPaths paths = remote.paths();
  paths.others.push_back(old);
  const StatusOr<Sighting> seen = Search(paths, listed);
  if (!seen.ok()) return true;
  RETURN_IF_ERROR(
      Annotate(remote.loop().RunUntilDone(offline::EraseDisk(
                   remote.loop(), seen->path, paths.initiator, uuid)),
               "it has left the cluster, but its label stays"));
  return true;
}

StatusOr<bool> AwaitNewDisks(Remote& remote) {
  return Await(remote, [](const proto::Report&) { return true; });
}

StatusOr<uint64_t> Scrub(Remote& remote, const VolumeRequest& request,
                         bool repair) {
  ASSIGN_OR_RETURN(const uint32_t id, ChooseVolume(remote, request));
  uint64_t differing_bytes = 0;
  const auto await_sweep = [&]() -> Status {
    ASSIGN_OR_RETURN(
        const bool running, Await(remote, [&](const proto::Report& report) {
          const Registry& registry = report.view().registry();
          differing_bytes = 0;
          for (const uint32_t each : volume::WithRepository(registry, id)) {
            differing_bytes +=
                volume::FindId(registry.volumes(), each)->differing_bytes();
          }
          return IsSwept(report, id, request);
        }));
    return running ? OkStatus()
                   : PosixError(ENOTCONN,
                                "the cluster is not running; mount it first");
  };
  RETURN_IF_ERROR(await_sweep());
  RETURN_IF_ERROR(Configure(remote, [&](Configuration& next) {
    auto& volumes = *next.registry.mutable_volumes();
    if (!volume::HasMirror(volume::LayoutOf(next.registry, id)))
      return Invalid(
          "the volume has no mirror, so there is nothing to compare");
    for (const uint32_t each : volume::WithRepository(next.registry, id)) {
      volume::StartCheck(
          *volume::FindId(volumes, each),
          repair ? Registry::Volume::MEND : Registry::Volume::REPORT);
    }
    return OkStatus();
  }));
  RETURN_IF_ERROR(await_sweep());
  return differing_bytes;
}

}  // namespace covey::node
