#include "offline/mkfs.h"

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "absl/strings/ascii.h"
#include "base/log.h"
#include "base/plain_name.h"
#include "base/refusal.h"
#include "disk/iscsi_url.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "disk/window.h"
#include "offline/open_disk_reserved.h"
#include "offline/partition_table.h"
#include "offline/wipe.h"
#include "volume/edits.h"
#include "volume/private_volume.h"

namespace covey::offline {
namespace {

using disk::Disk;
using disk::Registry;

constexpr size_t kLongestName = 36;  // What a GPT holds.
constexpr uint64_t kSmallestVolumeBytes = 128 * kMiB;

struct Target {
  std::string path;
  std::unique_ptr<Disk> disk;
  std::unique_ptr<disk::Window> area = {};
  Offsets labelled = {};
  std::optional<uint64_t> key = {};
};

StatusOr<uint64_t> ReserveBytes(const MkfsOptions& options, uint64_t disk_bytes,
                                uint64_t data_bytes) {
  const uint64_t disks = options.paths.size();
  uint64_t reserve_bytes = 0;
  if (const auto* percent = std::get_if<Percent>(&options.reserve)) {
    const double share = percent->value / 100;
    reserve_bytes =
        share >= 0 && share < 1
            ? static_cast<uint64_t>(share * static_cast<double>(disk_bytes))
            : disk_bytes;
  } else {
    reserve_bytes = std::get<uint64_t>(options.reserve) / disks;
  }
  const uint64_t most_bytes =
      RoundDown(data_bytes, kMiB) - kSmallestVolumeBytes;
  if (reserve_bytes <= most_bytes) return reserve_bytes;
  return Invalid("cannot spare that reserve; choose one from 0 to %d MiB",
                 disks * most_bytes / kMiB);
}

// The error continues a sentence about the disk.
Status Plan(Random& random, const MkfsOptions& options, Target& target,
            MkfsResult& result) {
  Disk& disk = *target.disk;
  const uint64_t disk_bytes = disk.size_bytes();
  const uint64_t least_bytes =
      options.quorum_only ? kSmallestQuorumDiskBytes : kSmallestDiskBytes;
  if (disk_bytes < least_bytes) {
    return Refusal(
        ENOSPC, "is too small: it has %d MiB, and Covey needs at least %d MiB",
        disk_bytes / kMiB, least_bytes / kMiB);
  }
  if (options.needs_reservations && disk.reservations() == nullptr) {
    return PosixError(ENOTSUP,
                      "has no reservations, and the cluster fences by them");
  }
  MkfsResult::Disk& made = result.disks.emplace_back();
  made.partitioned = !disk.info().is_partition;
  target.area = std::make_unique<disk::Window>(
      disk, made.partitioned ? PartitionFor(disk_bytes)
                             : Range{0, RoundDown(disk_bytes, kBlockBytes)});
  made.label =
      disk::NewLabel(target.area->size_bytes(), result.registry.cluster_uuid(),
                     disk::NewUuid(random), disk.info().device_id);
  made.label.set_partition_start_bytes(disk.info().partition_start_bytes);
  if (options.quorum_only) return OkStatus();
  ASSIGN_OR_RETURN(made.reserve_bytes,
                   ReserveBytes(options, disk_bytes, made.label.data_bytes()));
  return OkStatus();
}

StatusOr<std::vector<Target>> OpenAll(EventLoop& loop,
                                      const MkfsOptions& options) {
  std::vector<Target> targets;
  for (const std::string& path : options.paths) {
    // Opening it a second time for itself would only find it in use.
    ASSIGN_OR_RETURN(
        auto disk,
        disk::OpenDisk(loop, path,
                       {.read_only = true, .initiator = options.initiator}));
    for (const Target& earlier : targets) {
      if (disk::IsSameDisk(earlier.disk->info(), disk->info())
              .value_or(false)) {
        return Invalid("%s and %s are the same disk", earlier.disk->info().path,
                       disk->info().path);
      }
    }
    disk.reset();
    ASSIGN_OR_RETURN(disk, disk::OpenDisk(loop, path,
                                          {.refuse_if_held = true,
                                           .initiator = options.initiator}));
    targets.push_back({path, std::move(disk)});
  }
  return targets;
}

Task<Status> Claim(Runtime runtime, Target& target, bool force) {
  CO_ASSIGN_OR_RETURN(target.labelled,
                      co_await CheckMayDestroy(runtime, *target.disk, force));
  CO_ASSIGN_OR_RETURN(const bool has_keys, co_await HasKeys(*target.disk));
  co_return has_keys && !force ? PosixError(EEXIST,
                                            "has the reservation keys of other "
                                            "hosts; add --force to remove them")
                               : OkStatus();
}

Task<Status> Format(EventLoop& loop, const MkfsOptions& options,
                    std::vector<Target>& targets, MkfsResult& result) {
  Registry::Volume& listed = *result.registry.mutable_volumes()->rbegin();
  volume::Devices devices;
  result.zeroed = true;
  for (size_t i = 0; i < targets.size(); i++) {
    devices[result.disks[i].label.disk_uuid()] = targets[i].area.get();
    const Range area = targets[i].area->bytes();
    result.zeroed = result.zeroed && listed.mastered() &&
                    targets[i].disk->TryZero(
                        {area.begin + disk::kDataOffsetBytes, area.end});
  }
  if (result.zeroed) listed.clear_check();
  CO_ASSIGN_OR_RETURN(
      const auto volume,
      volume::PrivateVolume::Open(loop, result.registry, listed.id(), devices));
  co_return co_await options.format(*volume);
}

}  // namespace

Status CheckName(std::string_view name) {
  if (IsPlainName(name, kLongestName)) return OkStatus();
  return Invalid(
      "'%s' is not a valid name; use 1 to %d letters, digits, "
      "'-', '_' or '.', starting with a letter or a digit",
      Printable(name), kLongestName);
}

Registry NewRegistry(Random& random, const MkfsOptions& options) {
  Registry registry;
  registry.set_generation(1);
  registry.set_cluster_uuid(disk::NewUuid(random));
  registry.set_cluster_name(options.name);
  *registry.mutable_authority() = options.authority;
  return registry;
}

std::string PathHint(const std::string& path) {
  if (disk::IsUrl(path)) return disk::WithoutSecret(path);
  std::error_code no_hint;
  return std::filesystem::absolute(path, no_hint).string();
}

Status AddToRegistry(Registry& registry, const MkfsOptions& options,
                     const MkfsResult& made) {
  std::vector<std::string> uuids;
  for (size_t i = 0; i < made.disks.size(); i++) {
    const MkfsResult::Disk& disk = made.disks[i];
    volume::AddDisk(registry, disk.label, PathHint(options.paths[i]),
                    disk.reserve_bytes);
    uuids.push_back(disk.label.disk_uuid());
  }
  if (!options.format) return OkStatus();
  ASSIGN_OR_RETURN(
      const volume::Shape shape,
      volume::ParseShape(options.layout, uuids, options.stripe_unit_bytes));
  ASSIGN_OR_RETURN(
      const volume::Layout layout,
      volume::Place(registry, shape, volume::RoomFor(registry, shape)));
  RETURN_IF_ERROR(volume::AddFilesystem(registry, options.name, layout));
  if (volume::HasMirror(layout) && !made.zeroed) {
    volume::StartCheck(*registry.mutable_volumes()->rbegin(),
                       Registry::Volume::MEND);
  }
  return OkStatus();
}

Task<StatusOr<MkfsResult>> Mkfs(EventLoop& loop, MkfsOptions options) {
  CO_RETURN_IF_ERROR(CheckName(options.name));
  CO_ASSIGN_OR_RETURN(std::vector<Target> targets, OpenAll(loop, options));
  MkfsResult result = {.registry = options.cluster
                                       ? *options.cluster
                                       : NewRegistry(loop, options)};
  // The first disk decides how a new cluster fences.
  options.needs_reservations |=
      !options.cluster && targets[0].disk->reservations() != nullptr;
  for (Target& target : targets) {
    CO_RETURN_IF_ERROR(
        disk::AboutDisk(target.path, Plan(loop, options, target, result)));
  }
  if (options.format) {
    CO_RETURN_IF_ERROR(AddToRegistry(result.registry, options, result));
    result.volume_bytes = volume::LengthOf(
        result.registry, result.registry.volumes().rbegin()->layout());
  }
  for (Target& target : targets) {
    CO_RETURN_IF_ERROR(disk::AboutDisk(
        target.path, co_await Claim(loop.runtime(), target, options.force)));
  }
  if (options.rehearse) co_return result;

  for (size_t i = 0; i < targets.size(); i++) {
    Disk& disk = *targets[i].disk;
    CO_ASSIGN_OR_RETURN(targets[i].key, co_await TakeOverKeys(loop, disk));
    CO_RETURN_IF_ERROR(co_await Wipe(disk, targets[i].labelled));
    if (result.disks[i].partitioned) {
      CO_RETURN_IF_ERROR(disk::AboutDisk(
          targets[i].path, co_await WriteGpt(disk, options.name)));
    }
  }
  if (options.format)
    CO_RETURN_IF_ERROR(co_await Format(loop, options, targets, result));
  // This flushes, so the labels follow everything else onto the media.
  for (size_t i = 0; i < targets.size(); i++) {
    CO_RETURN_IF_ERROR(co_await disk::WriteRegistry(
        *targets[i].area, result.disks[i].label, result.registry));
  }
  for (size_t i = 0; i < targets.size(); i++) {
    Target& target = targets[i];
    CO_RETURN_IF_ERROR(
        co_await disk::WriteLabel(*target.area, result.disks[i].label));
    if (target.key) {
      CO_RETURN_IF_ERROR(
          co_await target.disk->reservations()->Unregister(*target.key));
    }
    // The kernel reads no table from a disk that is claimed.
    target.disk.reset();
    if (result.disks[i].partitioned) AnnouncePartitions(target.path);
  }
  co_return result;
}

}  // namespace covey::offline
