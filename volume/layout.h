// Questions about the volumes and disks that a registry describes.
#pragma once

#include <algorithm>
#include <bit>
#include <set>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "base/range_set.h"
#include "base/status.h"
#include "proto/disk.pb.h"

namespace covey::volume {

using disk::Registry;
using Layout = Registry::Layout;
using Uuids = std::set<std::string>;

// Slices start and end on a multiple of this, which suits any array's stripes.
constexpr uint64_t kSliceAlignmentBytes = kMiB;

constexpr bool IsStripeUnit(uint64_t bytes) {
  return std::has_single_bit(bytes) && bytes >= kBlockBytes &&
         bytes <= kSliceAlignmentBytes;
}

// The entry of a registry's list that has that id, or null.
template <typename Entries>
auto* FindId(Entries& entries, uint32_t id) {
  const auto it = std::ranges::find_if(
      entries, [id](const auto& entry) { return entry.id() == id; });
  return it == entries.end() ? nullptr : &*it;
}
template <typename Entries>
auto* FindUuid(Entries& disks, const std::string& uuid) {
  const auto it = std::ranges::find(disks, uuid, &Registry::Disk::uuid);
  return it == disks.end() ? nullptr : &*it;
}
uint32_t NextId(const auto& entries) {
  uint32_t highest = 0;
  for (const auto& entry : entries) highest = std::max(highest, entry.id());
  return highest + 1;
}

// The filesystem called `name`, or the only one if `name` is empty.
StatusOr<Registry::Filesystem> FindFilesystem(const Registry& registry,
                                              std::string_view name);

// Fails unless the volume exists, is of a kind that this release knows, and has
// its slices where slices can be. What follows requires that.
Status CheckVolume(const Registry& registry, uint32_t volume_id);

inline const Registry::Volume& VolumeOf(
    const Registry& registry, const Registry::Filesystem& filesystem) {
  return *FindId(registry.volumes(), filesystem.volume_id());
}
inline const Layout& LayoutOf(const Registry& registry, uint32_t volume_id) {
  return FindId(registry.volumes(), volume_id)->layout();
}
// Where it is on its disk.
inline Range BytesOf(const Registry::Slice& slice) {
  return {slice.offset_bytes(), slice.offset_bytes() + slice.length_bytes()};
}

uint64_t LengthOf(const Registry& registry, const Layout& layout);
std::vector<Registry::Slice> SlicesOf(const Registry& registry,
                                      const Layout& layout);
Uuids DisksOf(const Registry& registry, const Layout& layout);
bool HasMirror(const Layout& layout);
// The width of its first stripe, or 0.
uint64_t StripeBytesOf(const Layout& layout);
// Whether all of it can be read with no stale slice, and none of `lost`.
bool IsWhole(const Registry& registry, const Layout& layout,
             const Uuids& lost = {});
// The same of every volume.
bool AllAreWhole(const Registry& registry, const Uuids& lost = {});
// Whether it has a stale slice on a disk that can be written.
bool NeedsRevive(const Registry& registry, const Layout& layout);

// "ok", "reviving", "degraded" or "failed".
const char* StateOf(const Registry& registry, const Layout& layout);

Uuids DisksIn(const Registry& registry, Registry::Disk::State state);
// The current disks that have the slots and the roll.
Uuids HomeDisks(const Registry& registry);
// Whether a running cluster can go on without those disks. Of three or more
// home disks it keeps two, unless only one could do alone. So a cold start that
// lacks one of them can be sure that it has the latest registry.
bool CanLose(const Registry& registry, const Uuids& lost);

// Fails with EBUSY while an adoption can be rolled back, or is being committed.
Status CheckNotAdopting(const Registry& registry);

// Fails unless a cluster can go from `old` to `next` in one step.
Status CheckSuccessor(const Registry& old, const Registry& next);

// Whether `later` holds all that `earlier` does: no node has run on the disks
// of `earlier` unknown to it.
bool Descends(const Registry& later, const Registry& earlier);

}  // namespace covey::volume
