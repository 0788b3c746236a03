#include "offline/wipe.h"

#include <cerrno>

#include "disk/label.h"
#include "offline/open_disk_idle.h"

namespace covey::offline {
namespace {

using disk::Disk;

// All that a new label puts before its slices, even in a partition.
constexpr uint64_t kHeadWipeBytes =
    disk::kPartitionOffsetBytes + disk::kDataOffsetBytes;
// RAID and ZFS keep signatures this near the end of what they use.
constexpr uint64_t kTailWipeBytes = 3 * kMiB;

}  // namespace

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

Task<Status> Zero(disk::BlockDevice& disk, std::vector<Range> ranges) {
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

Task<Status> Wipe(Disk& disk, const Offsets& labelled) {
  // The old labels go before anything that they describe is touched.
  std::vector<Range> labels;
  for (const uint64_t area : labelled) {
    for (const uint64_t at : {area, area + disk::kLabelCopyOffsetBytes}) {
      labels.push_back({at, at + kBlockBytes});
    }
  }
  CO_RETURN_IF_ERROR(co_await Zero(disk, std::move(labels)));
  const uint64_t end = RoundDown(disk.size_bytes(), kMiB);
  co_return co_await Zero(
      disk, {{0, kHeadWipeBytes}, {end - kTailWipeBytes, disk.size_bytes()}});
}

}  // namespace covey::offline
