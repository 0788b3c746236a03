#include "offline/adopt/adopt.h"

#include "base/refusal.h"
#include "base/units.h"
#include "disk/frame.h"
#include "disk/iscsi_url.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "offline/adopt/first_block.h"
#include "offline/open_disk_idle.h"
#include "offline/open_disk_reserved.h"
#include "offline/wipe.h"
#include "offline/with_store.h"
#include "volume/edits.h"
#include "volume/private_volume.h"
#include "volume/shape.h"

namespace covey::offline {
namespace {

using disk::Disk;
using disk::Registry;
using Progress = std::function<void(uint64_t, uint64_t)>;

// The store keeps as much again in reserve, and compacts beside that.
constexpr uint64_t kStoreGrowth = 3;
constexpr uint64_t kStoreHeadroomBytes = 16 * kMiB;

Task<Status> Claim(EventLoop& loop, Disk& disk, bool rehearse) {
  CO_RETURN_IF_ERROR(co_await LockOutOthers(
      loop.runtime(), disk, {0, disk.size_bytes()},
      rehearse ? disk::LockMode::kShared : disk::LockMode::kExclusive));
  const auto found = co_await disk::FindLabel(disk);
  if (found.ok()) {
    co_return PosixError(
        EEXIST,
        found->label.has_adoption()
            ? "has been adopted already; what is left is --commit or --rollback"
            : "is a Covey disk already");
  }
  // A label that cannot be used just now still says whose the disk is.
  CO_ASSIGN_OR_RETURN(const Buffer head, co_await ReadFirstBlock(disk));
  if (ErrnoOf(disk::ParseLabel(head.view()).status()) != ENODATA &&
      !disk::HasExt4Magic(head.view()))
    co_return found.status();
  if (disk.size_bytes() < kSmallestDiskBytes) {
    co_return Refusal(ENOSPC, "is too small: Covey needs %s",
                      FormatSize(kSmallestDiskBytes));
  }
  co_return co_await CheckNoKeys(disk);
}

StatusOr<AdoptionPlan> Plan(const Source& source, const Placement& placement) {
  AdoptionPlan plan = {.type = source.type()};
  ASSIGN_OR_RETURN(plan.census, TakeCensus(source, placement));
  plan.free_bytes =
      disk::kDataOffsetBytes + (placement.free().total() * kBlockBytes);
  plan.needed_bytes =
      disk::kDataOffsetBytes + placement.slices().front().length() +
      kStoreHeadroomBytes + (kStoreGrowth * plan.census.record_bytes) +
      (plan.census.copied_blocks * kBlockBytes);
  if (plan.needed_bytes <= plan.free_bytes) return plan;
  return Refusal(
      ENOSPC,
      "is too full: adoption needs %s, of which %s is for data that must be "
      "copied, and %s is free; delete some files, or enlarge the disk",
      FormatSize(plan.needed_bytes),
      FormatSize(plan.census.copied_blocks * kBlockBytes),
      FormatSize(plan.free_bytes));
}

Status AddFilesystem(Registry& registry, const MkfsOptions& options,
                     const disk::Label& label, const Placement& placement) {
  volume::AddDisk(registry, label, PathHint(options.paths.at(0)), 0);
  volume::Layout layout;
  layout.set_kind(volume::Layout::CONCAT);
  for (const Range bytes : placement.slices())
    volume::AddSlice(registry, label.disk_uuid(), bytes, layout);
  return volume::AddFilesystem(registry, options.name, layout);
}

// Writes all but the label, to space that the original has free.
Task<StatusOr<disk::Label>> Build(EventLoop& loop, Disk& disk,
                                  const MkfsOptions& options,
                                  const Source& source,
                                  const Placement& placement,
                                  std::function<void(uint64_t)> on_progress) {
  Registry registry = NewRegistry(loop, options);
  const uint64_t regions = placement.regions_offset_bytes();
  disk::Label label = disk::MoveRegions(
      disk::NewLabel(disk.size_bytes(), registry.cluster_uuid(),
                     disk::NewUuid(loop), disk.info().device_id),
      regions);
  label.set_partition_start_bytes(disk.info().partition_start_bytes);
  label.set_incompatible_features(disk::kAdoptingFeature);
  CO_RETURN_IF_ERROR(
      co_await Zero(disk, {{regions, regions + disk::kDataOffsetBytes}}));
  CO_ASSIGN_OR_RETURN(const Buffer original, co_await ReadFirstBlock(disk));
  CO_ASSIGN_OR_RETURN(*label.mutable_adoption(),
                      co_await SaveFirstBlock(disk, original, regions));
  CO_RETURN_IF_ERROR(AddFilesystem(registry, options, label, placement));

  CO_ASSIGN_OR_RETURN(
      const auto volume,
      volume::PrivateVolume::Open(loop, registry, registry.volumes(0).id(),
                                  {{label.disk_uuid(), &disk}}));
  CO_RETURN_IF_ERROR(co_await WithStore(
      loop, *volume, StoreUse::kFormat, [&](mds::Store& store) {
        return Import(source, placement, {store, *volume, loop, on_progress});
      }));
  CO_ASSIGN_OR_RETURN(const FsckReport report,
                      co_await CheckVolume(loop, *volume, /*repair=*/false));
  if (!report.problems.empty()) {
    co_return Refusal(EUCLEAN,
                      "contradicts itself (%s); repair the filesystem first",
                      report.problems[0].sentence);
  }
  CO_RETURN_IF_ERROR(co_await disk::WriteRegistry(disk, label, registry));
  co_return label;
}

// An earlier attempt may have got as far as the boot sector of an ext4.
Task<Status> UndoEarlierAttempt(Disk& disk) {
  CO_ASSIGN_OR_RETURN(const Buffer head, co_await ReadFirstBlock(disk));
  const StatusOr<disk::Label> label = disk::ParseLabel(head.view());
  if (!label.ok() || !label->has_adoption()) co_return OkStatus();
  const Status status = co_await RestoreFirstBlock(disk, label->adoption());
  // ext4 may have used the place of the copy since.
  co_return ErrnoOf(status) == EUCLEAN ? OkStatus() : status;
}

// Our claim keeps out the mounts of this host only. A mount changes the first
// block of ext4, and the log of XFS.
Task<Status> CheckUntouched(Disk& disk, Buffer head, RangeSet free_bytes) {
  CO_ASSIGN_OR_RETURN(const Buffer head_now, co_await ReadFirstBlock(disk));
  if (head_now.view() == head.view()) {
    CO_ASSIGN_OR_RETURN(const Source source, Source::Open(disk, head.view()));
    CO_ASSIGN_OR_RETURN(const RangeSet free_now, source.FindFreeBytes());
    if (free_now.ranges() == free_bytes.ranges()) co_return OkStatus();
  }
  co_return PosixError(
      EBUSY, "has been mounted meanwhile; unmount it, check it, and try again");
}

Task<StatusOr<AdoptionPlan>> AdoptOpen(EventLoop& loop, Disk& disk,
                                       const MkfsOptions& options,
                                       const Progress& on_progress) {
  CO_RETURN_IF_ERROR(co_await Claim(loop, disk, options.rehearse));
  if (!options.rehearse) CO_RETURN_IF_ERROR(co_await UndoEarlierAttempt(disk));
  CO_ASSIGN_OR_RETURN(const Buffer head, co_await ReadFirstBlock(disk));
  RangeSet free_bytes;
  AdoptionPlan plan;
  disk::Label label;
  {
    CO_ASSIGN_OR_RETURN(const Source source, Source::Open(disk, head.view()));
    CO_ASSIGN_OR_RETURN(free_bytes, source.FindFreeBytes());
    CO_ASSIGN_OR_RETURN(const Placement placement,
                        Placement::Choose(disk.size_bytes(), free_bytes));
    CO_ASSIGN_OR_RETURN(plan, Plan(source, placement));
    if (options.rehearse) co_return plan;
    const uint64_t inodes = plan.census.files + plan.census.directories;
    CO_ASSIGN_OR_RETURN(label, co_await Build(loop, disk, options, source,
                                              placement, [&](uint64_t done) {
                                                on_progress(done, inodes);
                                              }));
  }
  CO_RETURN_IF_ERROR(
      co_await CheckUntouched(disk, head, std::move(free_bytes)));
  CO_RETURN_IF_ERROR(co_await TakeFirstBlock(disk, label));
  co_return plan;
}

}  // namespace

Task<StatusOr<AdoptionPlan>> Adopt(EventLoop& loop, MkfsOptions options,
                                   Progress on_progress) {
  const std::string& path = options.paths.at(0);
  if (disk::IsUrl(path)) {
    co_return disk::AboutDisk(path,
                              Invalid("has to be read by the kernel; log in "
                                      "with iscsiadm, and name its device"));
  }
  CO_ASSIGN_OR_RETURN(
      const auto disk,
      disk::OpenDisk(loop, path,
                     {.read_only = options.rehearse, .refuse_if_held = true}));
  const StatusOr<AdoptionPlan> plan =
      co_await AdoptOpen(loop, *disk, options, on_progress);
  CO_RETURN_IF_ERROR(disk::AboutDisk(path, plan.status()));
  co_return plan;
}

}  // namespace covey::offline
