#include "volume/repositories.h"

#include <cerrno>

#include "volume/edits.h"

namespace covey::volume {
namespace {

using Disk = Registry::Disk;

// A new one has this share of its volume's size, if there is room.
constexpr uint64_t kFirstShare = 64;
constexpr uint64_t kSmallestFirstBytes = 4 * kMiB;
// Less would hardly hold its log.
constexpr uint64_t kSmallestBytes = 2 * kMiB;

// A disk that is being replaced is in a mirror with its successor.
Shape WithoutLeaving(const Registry& registry, Shape shape) {
  if (shape.kind == Layout::MIRROR) {
    const auto leaving =
        std::ranges::find_if(shape.parts, [&](const Shape& part) {
          return part.kind == Layout::SLICE &&
                 FindUuid(registry.disks(), part.disk)->leaving();
        });
    if (leaving != shape.parts.end()) shape.parts.erase(leaving);
  }
  for (Shape& part : shape.parts) part = WithoutLeaving(registry, part);
  return shape.parts.size() == 1 ? shape.parts[0] : shape;
}

// The one or two disks with the most to spare. The reserve of a disk that
// another filesystem has is that one's.
std::optional<Shape> SpareShape(const Registry& registry, uint32_t volume_id,
                                uint64_t& room) {
  const Layout& own = LayoutOf(registry, volume_id);
  Uuids foreign;
  for (const Registry::Filesystem& filesystem : registry.filesystems()) {
    foreign.merge(
        DisksOf(registry, LayoutOf(registry, filesystem.volume_id())));
  }
  for (const std::string& uuid : DisksOf(registry, own)) foreign.erase(uuid);
  std::multimap<uint64_t, Shape, std::greater<>> by_room;
  for (const Disk& disk : registry.disks()) {
    const Shape one = {.disk = disk.uuid()};
    by_room.emplace(
        RoomFor(registry, one, /*use_reserve=*/!foreign.contains(disk.uuid())),
        one);
  }
  const size_t legs = HasMirror(own) ? 2 : 1;
  if (by_room.size() < legs) return std::nullopt;
  Shape shape = {.kind = Layout::MIRROR};
  for (auto it = by_room.begin(); shape.parts.size() < legs; ++it) {
    shape.parts.push_back(it->second);
    room = it->first;
  }
  return legs == 1 ? shape.parts[0] : shape;
}

// A leg that has failed is given its part too, to be revived with the rest.
std::optional<Layout> PlaceBeside(Registry& registry, uint32_t volume_id,
                                  uint64_t wanted_bytes, uint64_t least_bytes) {
  Registry hoped = registry;
  for (Disk& disk : *hoped.mutable_disks()) disk.set_state(Disk::CURRENT);
  const Shape shape =
      WithoutLeaving(hoped, ShapeOf(hoped, LayoutOf(hoped, volume_id)));
  const uint64_t bytes =
      std::min(wanted_bytes, RoomFor(hoped, shape, /*use_reserve=*/true));
  if (bytes < least_bytes) return std::nullopt;
  const StatusOr<Layout> layout =
      Place(hoped, shape, bytes, /*use_reserve=*/true);
  if (!layout.ok()) return std::nullopt;
  const Uuids failed = DisksIn(registry, Disk::FAILED);
  if (!IsWhole(hoped, *layout, failed)) return std::nullopt;
  for (Registry::Slice& slice : *hoped.mutable_slices()) {
    if (failed.contains(slice.disk_uuid())) slice.set_stale(true);
  }
  registry.mutable_slices()->Swap(hoped.mutable_slices());
  return *layout;
}

StatusOr<Layout> PlaceMore(Registry& registry, uint32_t volume_id,
                           uint64_t wanted_bytes, uint64_t least_bytes) {
  if (auto beside = PlaceBeside(registry, volume_id, wanted_bytes, least_bytes))
    return *beside;
  uint64_t room = 0;
  const std::optional<Shape> shape = SpareShape(registry, volume_id, room);
  if (shape && room >= least_bytes) {
    return Place(registry, *shape, std::min(wanted_bytes, room),
                 /*use_reserve=*/true);
  }
  return PosixError(ENOSPC,
                    HasMirror(LayoutOf(registry, volume_id))
                        ? "no two disks have unassigned space for snapshots; "
                          "add two with covey disk add"
                        : "no disk has unassigned space for snapshots; add one "
                          "with covey disk add");
}

}  // namespace

uint32_t RepositoryOf(const Registry& registry, uint32_t volume_id) {
  const auto it = std::ranges::find(registry.filesystems(), volume_id,
                                    &Registry::Filesystem::volume_id);
  return it == registry.filesystems().end() ? 0 : it->repository_id();
}

std::vector<uint32_t> WithRepository(const Registry& registry,
                                     uint32_t volume_id) {
  std::vector<uint32_t> ids = {volume_id, RepositoryOf(registry, volume_id)};
  std::erase(ids, 0);
  return ids;
}

Uuids DisksWithRepository(const Registry& registry, uint32_t volume_id) {
  Uuids disks;
  for (const uint32_t id : WithRepository(registry, volume_id))
    disks.merge(DisksOf(registry, LayoutOf(registry, id)));
  return disks;
}

std::string StateOf(const Registry& registry,
                    const Registry::Filesystem& filesystem) {
  std::string state = "ok";
  for (const uint32_t id : WithRepository(registry, filesystem.volume_id())) {
    if (state == "ok") state = StateOf(registry, LayoutOf(registry, id));
  }
  return state;
}

Status CheckNotRestoring(const Registry::Filesystem& filesystem) {
  if (filesystem.restoring() == 0) return OkStatus();
  return PosixError(EIO,
                    "it is being restored from a snapshot; if that was "
                    "interrupted, run covey snapshot restore again");
}

Status GrowRepository(Registry& registry, uint32_t filesystem_id,
                      uint64_t stamp) {
  RETURN_IF_ERROR(CheckNotAdopting(registry));
  Registry::Filesystem& filesystem =
      *FindId(*registry.mutable_filesystems(), filesystem_id);
  const auto length_of = [&](uint32_t id) {
    return LengthOf(registry, LayoutOf(registry, id));
  };
  if (const uint32_t id = filesystem.repository_id()) {
    ASSIGN_OR_RETURN(Layout more,
                     PlaceMore(registry, filesystem.volume_id(), length_of(id),
                               kSliceAlignmentBytes));
    Extend(registry, id, std::move(more));
    return OkStatus();
  }
  const uint64_t first_bytes =
      std::max(kSmallestFirstBytes,
               RoundUp(length_of(filesystem.volume_id()) / kFirstShare,
                       kSliceAlignmentBytes));
  ASSIGN_OR_RETURN(
      const Layout layout,
      PlaceMore(registry, filesystem.volume_id(), first_bytes, kSmallestBytes));
  Registry::Volume& volume = AddVolume(registry, layout);
  // So that it can grow while the recovery of a filesystem waits for it.
  volume.set_mastered(true);
  if (HasMirror(layout)) StartCheck(volume, Registry::Volume::MEND);
  registry.set_last_repository_id(volume.id());
  filesystem.set_repository_id(volume.id());
  filesystem.set_repository_stamp(stamp);
  return OkStatus();
}

uint64_t RoomForRepository(Registry registry, uint32_t filesystem_id) {
  const uint32_t volume_id =
      FindId(registry.filesystems(), filesystem_id)->volume_id();
  uint64_t bytes = 0;
  while (true) {
    const StatusOr<Layout> more =
        PlaceMore(registry, volume_id, UINT64_MAX, kSliceAlignmentBytes);
    if (!more.ok()) return bytes;
    bytes += LengthOf(registry, *more);
  }
}

void RemoveRepository(Registry& registry, uint32_t filesystem_id) {
  Registry::Filesystem& filesystem =
      *FindId(*registry.mutable_filesystems(), filesystem_id);
  RemoveVolume(registry, filesystem.repository_id());
  filesystem.clear_repository_id();
  filesystem.clear_repository_stamp();
}

}  // namespace covey::volume
