#include "offline/relabel.h"

#include <cerrno>

#include "disk/label.h"
#include "offline/open_disk_reserved.h"
#include "offline/partition_table.h"
#include "offline/wipe.h"

namespace covey::offline {
namespace {

Task<Status> Enlarge(OpenedDisk& opened) {
  disk::Disk& disk = *opened.disk;
  Range area = opened.area->bytes();
  if (area.begin == 0) {
    area.end = RoundDown(disk.size_bytes(), kBlockBytes);
  } else {
    CO_ASSIGN_OR_RETURN(area, co_await ExtendPartition(disk, area));
  }
  disk::Label& label = opened.label;
  if (area.length() <= label.area_bytes()) co_return OkStatus();
  label.set_generation(label.generation() + 1);
  label.set_area_bytes(area.length());
  label.set_data_bytes(area.length() - label.data_offset_bytes());
  co_return co_await disk::WriteLabel(*opened.area, label);
}

}  // namespace

Task<StatusOr<disk::Label>> EnlargeDisk(EventLoop& loop, std::string path,
                                        std::string initiator) {
  CO_ASSIGN_OR_RETURN(
      OpenedDisk opened,
      co_await OpenFormattedDisk(loop, path, Access::kNode, initiator));
  const Range area = opened.area->bytes();
  const uint64_t size_bytes = opened.disk->size_bytes();
  if (area.end >= (area.begin == 0 ? RoundDown(size_bytes, kBlockBytes)
                                   : PartitionFor(size_bytes).end)) {
    co_return opened.label;
  }
  CO_RETURN_IF_ERROR(disk::AboutDisk(
      path, co_await WithKey(loop, *opened.disk, Enlarge(opened))));
  co_return opened.label;
}

Task<Status> EraseDisk(EventLoop& loop, std::string path, std::string initiator,
                       std::string uuid) {
  CO_ASSIGN_OR_RETURN(
      const OpenedDisk opened,
      co_await OpenFormattedDisk(loop, path, Access::kExclusive, initiator));
  if (opened.label.disk_uuid() != uuid) {
    co_return disk::AboutDisk(path, PosixError(ENODEV, "is another disk"));
  }
  disk::Disk& disk = *opened.disk;
  CO_ASSIGN_OR_RETURN(const disk::Contents contents,
                      disk.Probe({0, disk.size_bytes()}));
  // Another partition may have been added beside it.
  CO_RETURN_IF_ERROR(
      contents.partitions.size() > 1
          ? co_await Zero(*opened.area, {{0, opened.label.data_offset_bytes()}})
          : co_await Wipe(disk, {opened.area->bytes().begin}));
  CO_ASSIGN_OR_RETURN(const std::optional<uint64_t> key,
                      co_await TakeOverKeys(loop, disk));
  co_return key ? co_await disk.reservations()->Unregister(*key) : OkStatus();
}

Task<Status> ResignForeignDisk(EventLoop& loop, std::string path) {
  CO_ASSIGN_OR_RETURN(auto disk,
                      disk::OpenDisk(loop, path, {.refuse_if_held = true}));
  // That finds whoever uses it, or a Covey partition of it.
  Status status =
      (co_await CheckMayDestroy(loop.runtime(), *disk, /*force=*/true))
          .status();
  if (status.ok()) status = co_await CheckNoKeys(*disk);
  if (status.ok()) status = co_await ResignTable(loop, *disk);
  disk.reset();
  if (status.ok()) AnnouncePartitions(path);
  co_return disk::AboutDisk(path, status);
}

}  // namespace covey::offline
