#include "offline/adopt/placement.h"

#include <optional>

#include "base/byte_range.h"
#include "base/refusal.h"
#include "disk/label.h"
#include "mds/store/owned_space.h"
#include "volume/layout.h"

namespace covey::offline {
namespace {

using volume::kSliceAlignmentBytes;

constexpr uint64_t kStoreBytes =
    mds::store::OwnedSpace::kInitialBlocks * kBlockBytes;

std::optional<Range> TakeRun(RangeSet& free, Range within, uint64_t length) {
  for (const Range run : free.Within(within)) {
    const uint64_t begin = RoundUp(run.begin, kSliceAlignmentBytes);
    if (begin + length > run.end) continue;
    free.Remove({begin, begin + length});
    return Range{begin, begin + length};
  }
  return std::nullopt;
}

}  // namespace

StatusOr<Placement> Placement::Choose(uint64_t disk_bytes,
                                      RangeSet free_bytes) {
  const Range data = {disk::kDataOffsetBytes,
                      RoundDown(disk_bytes, kSliceAlignmentBytes)};
  const std::optional<Range> store = TakeRun(free_bytes, data, kStoreBytes);
  const std::optional<Range> regions =
      TakeRun(free_bytes, data, disk::kDataOffsetBytes);
  if (!store || !regions) {
    return Refusal(
        ENOSPC,
        "is too full: adoption needs free space in one run of %d MiB and "
        "another of %d MiB; delete some large files, or enlarge the disk",
        kStoreBytes / kMiB, disk::kDataOffsetBytes / kMiB);
  }
  Placement placement;
  placement.regions_offset_bytes_ = regions->begin;
  RangeSet taken;
  taken.Add(*store);
  taken.Add(*regions);
  placement.slices_ = taken.Gaps(data);
  placement.slices_.insert(placement.slices_.begin(), *store);

  free_bytes.Add(*store);
  for (const Range run : free_bytes.ranges()) {
    for (const Part& part : placement.Map(WholeBlocksOf(run))) {
      placement.free_.Add(part.volume);
    }
  }
  for (const Range run : placement.free_.Gaps(
           {0, (data.length() - regions->length()) / kBlockBytes})) {
    placement.borrowed_.Add(run);
  }
  return placement;
}

std::vector<Placement::Part> Placement::Map(Range disk_blocks) const {
  std::vector<Part> parts;
  uint64_t volume_block = 0;
  for (const Range bytes : slices_) {
    const Range slice = {bytes.begin / kBlockBytes, bytes.end / kBlockBytes};
    if (const Range common = slice.Intersect(disk_blocks); !common.empty()) {
      const uint64_t first = volume_block + (common.begin - slice.begin);
      parts.push_back({common, {first, first + common.length()}});
    }
    volume_block += slice.length();
  }
  return parts;
}

}  // namespace covey::offline
