#include "volume/layout.h"

#include "base/has.h"
#include "base/log.h"
#include "base/range_set.h"
#include "base/refusal.h"

namespace covey::volume {
namespace {

// So that no sum of slices overflows.
constexpr uint64_t kLargestDiskBytes = uint64_t{1} << 50;

// Whether the slice is aligned, in the disk's data region, and alone there.
bool IsWellPlaced(const Registry& registry, const Registry::Slice& slice) {
  const Registry::Disk* disk = FindUuid(registry.disks(), slice.disk_uuid());
  const Range bytes = BytesOf(slice);
  return disk != nullptr && !bytes.empty() && bytes.end <= kLargestDiskBytes &&
         (slice.stale() || disk->state() != Registry::Disk::FAILED) &&
         (bytes.begin | bytes.end) % kSliceAlignmentBytes == 0 &&
         bytes.begin >= disk->data_offset_bytes() &&
         bytes.end <= disk->data_offset_bytes() + disk->data_bytes() &&
         std::ranges::none_of(registry.slices(), [&](const auto& other) {
           return other.id() != slice.id() &&
                  other.disk_uuid() == slice.disk_uuid() &&
                  BytesOf(other).Overlaps(bytes);
         });
}

Status CheckLayout(const Registry& registry, const Layout& layout,
                   std::set<uint32_t>& seen) {
  if (layout.kind() == Layout::SLICE) {
    const Registry::Slice* slice = FindId(registry.slices(), layout.slice_id());
    if (slice != nullptr && IsWellPlaced(registry, *slice) &&
        layout.parts().empty() && seen.insert(slice->id()).second) {
      return OkStatus();
    }
    return Refusal(EUCLEAN, "the registry puts slice %d where no slice can be",
                   layout.slice_id());
  }
  if (!Layout::Kind_IsValid(layout.kind())) {
    return PosixError(EPROTONOSUPPORT,
                      "the volume has a layout of a newer kind; upgrade Covey");
  }
  bool sound = !layout.parts().empty() && layout.slice_id() == 0;
  for (const Layout& part : layout.parts()) {
    RETURN_IF_ERROR(CheckLayout(registry, part, seen));
    sound &= layout.kind() == Layout::CONCAT ||
             LengthOf(registry, part) == LengthOf(registry, layout.parts(0));
  }
  sound &= layout.kind() != Layout::STRIPE || IsStripeUnit(layout.unit_bytes());
  return sound ? OkStatus()
               : PosixError(EUCLEAN, "the parts of a volume do not fit");
}

}  // namespace

StatusOr<Registry::Filesystem> FindFilesystem(const Registry& registry,
                                              std::string_view name) {
  if (name.empty() && registry.filesystems_size() == 1) {
    return registry.filesystems(0);
  }
  std::string names;
  for (const Registry::Filesystem& filesystem : registry.filesystems()) {
    if (filesystem.name() == name) return filesystem;
    names += (names.empty() ? "" : ", ") + Printable(filesystem.name());
  }
  if (names.empty()) return PosixError(ENOENT, "the cluster has no filesystem");
  const std::string cause =
      name.empty() ? "the cluster has several filesystems"
                   : "the cluster has no filesystem '" + Printable(name) + "'";
  return Refusal(ENOENT, "%s; name one of: %s", cause, names);
}

Status CheckVolume(const Registry& registry, uint32_t volume_id) {
  const Registry::Volume* volume = FindId(registry.volumes(), volume_id);
  if (volume == nullptr) {
    return Refusal(EUCLEAN, "the registry lacks volume %d", volume_id);
  }
  std::set<uint32_t> seen;
  return CheckLayout(registry, volume->layout(), seen);
}

uint64_t LengthOf(const Registry& registry, const Layout& layout) {
  if (layout.kind() == Layout::SLICE) {
    const Registry::Slice* slice = FindId(registry.slices(), layout.slice_id());
    return slice == nullptr ? 0 : slice->length_bytes();
  }
  uint64_t total = 0;
  for (const Layout& part : layout.parts()) {
    total += LengthOf(registry, part);
    if (layout.kind() == Layout::MIRROR) break;
  }
  return total;
}

std::vector<Registry::Slice> SlicesOf(const Registry& registry,
                                      const Layout& layout) {
  std::vector<Registry::Slice> slices;
  if (const auto* slice = FindId(registry.slices(), layout.slice_id())) {
    slices.push_back(*slice);
  }
  for (const Layout& part : layout.parts()) {
    std::ranges::move(SlicesOf(registry, part), std::back_inserter(slices));
  }
  return slices;
}

Uuids DisksOf(const Registry& registry, const Layout& layout) {
  Uuids disks;
  for (const Registry::Slice& slice : SlicesOf(registry, layout)) {
    disks.insert(slice.disk_uuid());
  }
  return disks;
}

bool HasMirror(const Layout& layout) {
  return layout.kind() == Layout::MIRROR ||
         std::ranges::any_of(layout.parts(), HasMirror);
}

uint64_t StripeBytesOf(const Layout& layout) {
  if (layout.kind() == Layout::STRIPE) {
    return layout.unit_bytes() * layout.parts_size();
  }
  for (const Layout& part : layout.parts()) {
    if (const uint64_t bytes = StripeBytesOf(part)) return bytes;
  }
  return 0;
}

bool IsWhole(const Registry& registry, const Layout& layout,
             const Uuids& lost) {
  if (layout.kind() == Layout::SLICE) {
    const Registry::Slice* slice = FindId(registry.slices(), layout.slice_id());
    return slice != nullptr && !slice->stale() &&
           !lost.contains(slice->disk_uuid());
  }
  const auto whole = [&](const Layout& part) {
    return IsWhole(registry, part, lost);
  };
  return layout.kind() == Layout::MIRROR
             ? std::ranges::any_of(layout.parts(), whole)
             : std::ranges::all_of(layout.parts(), whole);
}

bool AllAreWhole(const Registry& registry, const Uuids& lost) {
  return std::ranges::all_of(registry.volumes(), [&](const auto& volume) {
    return IsWhole(registry, volume.layout(), lost);
  });
}

bool NeedsRevive(const Registry& registry, const Layout& layout) {
  return std::ranges::any_of(
      SlicesOf(registry, layout), [&](const auto& slice) {
        return slice.stale() &&
               FindUuid(registry.disks(), slice.disk_uuid())->state() !=
                   Registry::Disk::FAILED;
      });
}

const char* StateOf(const Registry& registry, const Layout& layout) {
  if (NeedsRevive(registry, layout)) return "reviving";
  if (!Has(SlicesOf(registry, layout), true, &Registry::Slice::stale))
    return "ok";
  return IsWhole(registry, layout) ? "degraded" : "failed";
}

Uuids DisksIn(const Registry& registry, Registry::Disk::State state) {
  Uuids disks;
  for (const Registry::Disk& disk : registry.disks()) {
    if (disk.state() == state) disks.insert(disk.uuid());
  }
  return disks;
}

Uuids HomeDisks(const Registry& registry) {
  Uuids disks = DisksIn(registry, Registry::Disk::CURRENT);
  std::erase_if(disks, [&](const std::string& uuid) {
    return !FindUuid(registry.disks(), uuid)->home();
  });
  return disks;
}

bool CanLose(const Registry& registry, const Uuids& lost) {
  const Uuids homes = HomeDisks(registry);
  const auto left = std::ranges::count_if(
      homes, [&](const auto& uuid) { return !lost.contains(uuid); });
  if (left == 0 || !AllAreWhole(registry, lost)) return false;
  if (left > 1 || homes.size() <= 2) return true;
  return std::ranges::count_if(homes, [&](const std::string& uuid) {
           Uuids others = homes;
           others.erase(uuid);
           return AllAreWhole(registry, others);
         }) == 1;
}

Status CheckNotAdopting(const Registry& registry) {
  if (!Has(registry.disks(), true, &Registry::Disk::adopting))
    return OkStatus();
  return PosixError(
      EBUSY,
      "disks, volumes and snapshots cannot change until the adoption is "
      "committed; unmount everywhere and run covey adopt DISK --commit");
}

Status CheckSuccessor(const Registry& old, const Registry& next) {
  if (old.slices_size() != next.slices_size() ||
      old.disks_size() != next.disks_size()) {
    RETURN_IF_ERROR(CheckNotAdopting(old));
  }
  for (const Registry::Volume& volume : next.volumes()) {
    const Registry::Volume* before = FindId(old.volumes(), volume.id());
    if (before != nullptr && !CheckVolume(old, volume.id()).ok()) continue;
    RETURN_IF_ERROR(CheckVolume(next, volume.id()));
    if (!IsWhole(next, volume.layout()) ||
        (before != nullptr &&
         LengthOf(next, volume.layout()) < LengthOf(old, before->layout()))) {
      return Invalid("that would lose a part of a volume");
    }
  }
  const Uuids before = HomeDisks(old);
  const Uuids after = HomeDisks(next);
  if (std::ranges::find_first_of(before, after) != before.end())
    return OkStatus();
  return PosixError(
      EAGAIN, "the other disks have not been taken in yet; mount it first");
}

bool Descends(const Registry& later, const Registry& earlier) {
  const int shared = earlier.forks_size();
  if (shared > later.forks_size()) return false;
  for (int i = 0; i < shared; i++) {
    if (later.forks(i).id() != earlier.forks(i).id()) return false;
  }
  return earlier.generation() <= (shared < later.forks_size()
                                      ? later.forks(shared).from_generation()
                                      : later.generation());
}

}  // namespace covey::volume
