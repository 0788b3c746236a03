#include "volume/open_volume.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "volume/slice.h"

namespace covey::volume {
namespace {

using disk::Registry;

// Whether the slice is aligned, in the disk's data region, and alone there.
bool IsWellPlaced(const Registry& registry, const Registry::Slice& slice,
                  const disk::Label& label) {
  const auto range_of = [](const Registry::Slice& one) {
    return Range{one.offset_bytes(), one.offset_bytes() + one.length_bytes()};
  };
  const Range bytes = range_of(slice);
  return !bytes.empty() && bytes.begin % kSliceAlignmentBytes == 0 &&
         bytes.end % kBlockBytes == 0 &&
         bytes.begin >= label.data_offset_bytes() &&
         bytes.end <= label.data_offset_bytes() + label.data_bytes() &&
         std::ranges::none_of(registry.slices(), [&](const auto& other) {
           return other.id() != slice.id() &&
                  other.disk_uuid() == slice.disk_uuid() &&
                  range_of(other).Overlaps(bytes);
         });
}

StatusOr<std::unique_ptr<Volume>> OpenSlice(const Registry& registry,
                                            uint32_t id,
                                            std::span<const MemberDisk> disks) {
  const auto slice =
      std::ranges::find(registry.slices(), id, &Registry::Slice::id);
  if (slice == registry.slices().end()) {
    return PosixError(EUCLEAN, absl::StrCat("the registry lacks slice ", id));
  }
  const auto member = std::ranges::find_if(disks, [&](const MemberDisk& disk) {
    return disk.label.disk_uuid() == slice->disk_uuid();
  });
  if (member == disks.end()) {
    return PosixError(ENODEV,
                      absl::StrCat("disk ", Printable(slice->disk_uuid()),
                                   " is missing; attach it first"));
  }
  if (!IsWellPlaced(registry, *slice, member->label)) {
    return PosixError(EUCLEAN, absl::StrCat("the registry puts slice ", id,
                                            " where no slice can be"));
  }
  return std::make_unique<Slice>(
      member->area, Range{slice->offset_bytes(),
                          slice->offset_bytes() + slice->length_bytes()});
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
    absl::StrAppend(&names, names.empty() ? "" : ", ",
                    Printable(filesystem.name()));
  }
  if (names.empty()) return PosixError(ENOENT, "the cluster has no filesystem");
  const std::string cause =
      name.empty() ? "the cluster has several filesystems"
                   : "the cluster has no filesystem '" + Printable(name) + "'";
  return PosixError(ENOENT, absl::StrCat(cause, "; name one of: ", names));
}

StatusOr<std::unique_ptr<Volume>> OpenVolume(
    const Registry& registry, uint32_t volume_id,
    std::span<const MemberDisk> disks) {
  const auto volume =
      std::ranges::find(registry.volumes(), volume_id, &Registry::Volume::id);
  if (volume == registry.volumes().end()) {
    return PosixError(EUCLEAN,
                      absl::StrCat("the registry lacks volume ", volume_id));
  }
  if (volume->layout().kind_case() != Registry::Layout::kSliceId) {
    return PosixError(EPROTONOSUPPORT,
                      "the volume has a layout of a newer kind; upgrade Covey");
  }
  return OpenSlice(registry, volume->layout().slice_id(), disks);
}

}  // namespace covey::volume
