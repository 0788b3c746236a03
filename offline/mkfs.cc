#include "offline/mkfs.h"

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "disk/window.h"
#include "offline/mkfs_gpt.h"
#include "offline/open_disk_idle.h"
#include "offline/open_disk_reserved.h"
#include "volume/open_volume.h"
#include "volume/slice.h"

namespace covey::offline {
namespace {

using disk::Disk;
using disk::Registry;

constexpr size_t kLongestName = 36;  // What a GPT holds.
constexpr uint64_t kSmallestVolumeBytes = 128 * kMiB;
// RAID and ZFS keep signatures this near the end of what they use.
constexpr uint64_t kTailWipeBytes = 2 * kMiB;

struct Plan {
  Range area;
  MkfsResult result;
};

// The areas in which an earlier Covey label could be.
using Offsets = std::set<uint64_t>;

StatusOr<uint64_t> VolumeBytes(const MkfsOptions& options, uint64_t disk_bytes,
                               uint64_t data_bytes) {
  uint64_t reserve_bytes = 0;
  if (const auto* percent = std::get_if<Percent>(&options.reserve)) {
    const double share = percent->value / 100;
    reserve_bytes =
        share >= 0 && share < 1
            ? static_cast<uint64_t>(share * static_cast<double>(disk_bytes))
            : disk_bytes;
  } else {
    reserve_bytes = std::get<uint64_t>(options.reserve);
  }
  const uint64_t most_bytes =
      RoundDown(data_bytes, kMiB) - kSmallestVolumeBytes;
  if (reserve_bytes > most_bytes) {
    return PosixError(
        EINVAL, absl::StrFormat("cannot spare that reserve; choose one from 0 "
                                "to %d MiB",
                                most_bytes / kMiB));
  }
  return RoundDown(data_bytes - reserve_bytes, volume::kSliceAlignmentBytes);
}

uint32_t NextId(const auto& entries) {
  uint32_t highest = 0;
  for (const auto& entry : entries) highest = std::max(highest, entry.id());
  return highest + 1;
}

Registry NewRegistry(Random& random, const MkfsOptions& options) {
  Registry registry;
  registry.set_generation(1);
  registry.set_cluster_uuid(disk::NewUuid(random));
  registry.set_cluster_name(options.name);
  Registry::Authority& authority = *registry.mutable_authority();
  authority.set_certificate_pem(options.authority_certificate_pem);
  authority.set_key_pem(options.authority_key_pem);
  return registry;
}

StatusOr<Plan> MakePlan(Random& random, Disk& disk,
                        const MkfsOptions& options) {
  const uint64_t disk_bytes = disk.size_bytes();
  const uint64_t least_bytes =
      options.format ? kSmallestDiskBytes : kSmallestQuorumDiskBytes;
  if (disk_bytes < least_bytes) {
    return PosixError(
        ENOSPC, absl::StrFormat("is too small: it has %d MiB, and Covey needs "
                                "at least %d MiB",
                                disk_bytes / kMiB, least_bytes / kMiB));
  }
  if (options.needs_reservations && disk.reservations() == nullptr) {
    return PosixError(ENOTSUP,
                      "has no reservations, and the cluster fences by them");
  }
  Plan plan;
  MkfsResult& result = plan.result;
  result.partitioned = !disk.info().is_partition;
  plan.area = result.partitioned ? PartitionFor(disk_bytes)
                                 : Range{0, RoundDown(disk_bytes, kBlockBytes)};
  result.registry =
      options.cluster ? *options.cluster : NewRegistry(random, options);
  result.label =
      disk::NewLabel(plan.area.length(), result.registry.cluster_uuid(),
                     disk::NewUuid(random), disk.info().device_id);
  if (!options.format) return plan;
  ASSIGN_OR_RETURN(result.volume_bytes,
                   VolumeBytes(options, disk_bytes, result.label.data_bytes()));
  return plan;
}

// Refuses a disk that is in use, or holds something and is not forced.
// Otherwise returns the areas that have a Covey label.
Task<StatusOr<Offsets>> CheckMayDestroy(Runtime runtime, Disk& disk,
                                        bool force) {
  const Range all = {0, disk.size_bytes()};
  CO_RETURN_IF_ERROR(
      co_await LockOutOthers(runtime, disk, all, disk::LockMode::kExclusive));
  CO_ASSIGN_OR_RETURN(const disk::Contents contents, disk.Probe(all));
  Offsets areas = {0, disk::kPartitionOffsetBytes};
  for (const auto& partition : contents.partitions) {
    areas.insert(RoundDown(partition.bytes.begin, disk.sector_bytes()));
  }
  Offsets labelled;
  for (const uint64_t offset_bytes : areas) {
    const auto found = co_await disk::ReadLabel(disk, offset_bytes);
    if (ErrnoOf(found.status()) == ENODATA) continue;
    if (ErrnoOf(found.status()) == EIO) co_return found.status();
    labelled.insert(offset_bytes);
    if (!found.ok()) continue;
    CO_RETURN_IF_ERROR(co_await CheckNoHeartbeat(runtime, disk, *found));
  }
  const std::string what = labelled.empty() || !contents.signature.empty()
                               ? disk::Describe(contents)
                               : "a Covey filesystem";
  if (force || what.empty()) co_return labelled;
  co_return PosixError(
      EEXIST,
      "already has " + what + "; add --force to destroy all that it holds");
}

Task<Status> Zero(Disk& disk, std::vector<Range> ranges) {
  const Buffer zeros = Buffer::Zeroed(kMiB);
  std::vector<Future<Status>> writes;
  for (const Range range : ranges) {
    const uint64_t end = std::min(range.end, disk.size_bytes());
    for (uint64_t at = range.begin; at < end; at += zeros.size()) {
      writes.push_back(
          disk.Write(at, {zeros.Slice(0, std::min(zeros.size(), end - at))}));
    }
  }
  CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(writes)));
  co_return co_await disk.Flush();
}

Task<Status> Wipe(Disk& disk, const Plan& plan, const Offsets& labelled) {
  // The old labels go before anything that they describe is touched.
  std::vector<Range> labels;
  for (const uint64_t area : labelled) {
    for (const uint64_t at : {area, area + disk::kLabelCopyOffsetBytes}) {
      labels.push_back({at, at + kBlockBytes});
    }
  }
  CO_RETURN_IF_ERROR(co_await Zero(disk, std::move(labels)));
  co_return co_await Zero(
      disk, {{0, plan.area.begin + plan.result.label.data_offset_bytes()},
             {plan.area.end - kTailWipeBytes, disk.size_bytes()}});
}

Task<Status> Build(Disk& disk, Plan& plan, const MkfsOptions& options) {
  MkfsResult& result = plan.result;
  if (result.partitioned) {
    CO_RETURN_IF_ERROR(co_await WriteGpt(disk, options.name));
  }
  disk::Window area(disk, plan.area);
  if (options.format) {
    const volume::MemberDisk members[] = {{result.label, area}};
    const uint32_t volume_id = result.registry.volumes().rbegin()->id();
    CO_ASSIGN_OR_RETURN(
        const auto volume,
        volume::OpenVolume(result.registry, volume_id, members));
    CO_RETURN_IF_ERROR(co_await options.format(*volume));
  }
  // This flushes, so the label follows everything else onto the media.
  CO_RETURN_IF_ERROR(
      co_await disk::CopyRegistry(area, result.label, result.registry));
  co_return co_await disk::WriteLabel(area, result.label);
}

}  // namespace

Status CheckName(std::string_view name) {
  const auto allowed = [](unsigned char c) {
    return absl::ascii_isalnum(c) || c == '-' || c == '_' || c == '.';
  };
  if (!name.empty() && name.size() <= kLongestName &&
      absl::ascii_isalnum(name.front()) && std::ranges::all_of(name, allowed)) {
    return OkStatus();
  }
  return PosixError(
      EINVAL,
      absl::StrFormat("'%s' is not a valid name; use 1 to %d letters, digits, "
                      "'-', '_' or '.', starting with a letter or a digit",
                      Printable(name), kLongestName));
}

std::string PathHint(const std::string& path) {
  if (disk::IsUrl(path)) return disk::WithoutSecret(path);
  std::error_code no_hint;
  return std::filesystem::absolute(path, no_hint).string();
}

Status AddFilesystem(Registry& registry, const MkfsOptions& options,
                     const MkfsResult& made) {
  if (std::ranges::count(registry.filesystems(), options.name,
                         &Registry::Filesystem::name) > 0) {
    return PosixError(EEXIST,
                      absl::StrFormat("the cluster has a filesystem '%s' "
                                      "already; choose another with --name",
                                      options.name));
  }
  Registry::Disk& member = *registry.add_disks();
  member.set_uuid(made.label.disk_uuid());
  member.set_last_path(PathHint(options.path));
  Registry::Slice& slice = *registry.add_slices();
  slice.set_id(NextId(registry.slices()));
  slice.set_disk_uuid(member.uuid());
  slice.set_offset_bytes(made.label.data_offset_bytes());
  slice.set_length_bytes(made.volume_bytes);
  Registry::Volume& volume = *registry.add_volumes();
  volume.set_id(NextId(registry.volumes()));
  volume.mutable_layout()->set_slice_id(slice.id());
  Registry::Filesystem& filesystem = *registry.add_filesystems();
  filesystem.set_id(NextId(registry.filesystems()));
  filesystem.set_name(options.name);
  filesystem.set_volume_id(volume.id());
  return OkStatus();
}

Task<StatusOr<MkfsResult>> Mkfs(EventLoop& loop, MkfsOptions options) {
  const std::string& path = options.path;
  CO_RETURN_IF_ERROR(CheckName(options.name));
  CO_ASSIGN_OR_RETURN(
      std::unique_ptr<Disk> disk,
      disk::OpenDisk(loop, path,
                     {.refuse_if_held = true, .initiator = options.initiator}));
  StatusOr<Plan> plan = MakePlan(loop, *disk, options);
  CO_RETURN_IF_ERROR(disk::AboutDisk(path, plan.status()));
  if (options.format) {
    CO_RETURN_IF_ERROR(
        AddFilesystem(plan->result.registry, options, plan->result));
  }
  const StatusOr<Offsets> labelled =
      co_await CheckMayDestroy(loop.runtime(), *disk, options.force);
  CO_RETURN_IF_ERROR(disk::AboutDisk(path, labelled.status()));
  CO_ASSIGN_OR_RETURN(const bool has_keys, co_await HasKeys(*disk));
  if (has_keys && !options.force) {
    co_return disk::AboutDisk(path,
                              PosixError(EEXIST,
                                         "has the reservation keys of other "
                                         "hosts; add --force to remove them"));
  }

  CO_ASSIGN_OR_RETURN(const std::optional<uint64_t> key,
                      co_await TakeOverKeys(loop, *disk));
  CO_RETURN_IF_ERROR(co_await Wipe(*disk, *plan, *labelled));
  CO_RETURN_IF_ERROR(co_await Build(*disk, *plan, options));
  if (key) CO_RETURN_IF_ERROR(co_await disk->reservations()->Unregister(*key));
  disk.reset();  // The kernel reads no table from a disk that is claimed.
  if (plan->result.partitioned && !disk::IsUrl(path)) AnnouncePartitions(path);
  co_return std::move(plan->result);
}

}  // namespace covey::offline
