#include "volume/geometry.h"

#include "base/refusal.h"

namespace covey::volume {

StatusOr<std::shared_ptr<const Geometry>> Geometry::Make(
    const Registry& registry, uint32_t volume_id, const Devices& devices) {
  RETURN_IF_ERROR(CheckVolume(registry, volume_id));
  const Layout& layout = LayoutOf(registry, volume_id);
  if (!IsWhole(registry, layout)) {
    return PosixError(EUCLEAN, "a part of the volume has no current copy");
  }
  auto geometry = std::make_shared<Geometry>();
  geometry->root_ = geometry->Compile(registry, layout, devices);
  geometry->stripe_bytes_ = StripeBytesOf(layout);
  geometry->mirrored_ = HasMirror(layout);
  return geometry;
}

Status Geometry::CheckAllPresent() const {
  for (const auto& [uuid, disk] : disks_) {
    if (disk.area == nullptr)
      return Refusal(ENODEV, "%s is missing", disk.path);
  }
  return OkStatus();
}

std::vector<Geometry::Piece> Geometry::Map(Range bytes) const {
  std::vector<Piece> pieces;
  while (!bytes.empty()) {
    Piece& piece = pieces.emplace_back();
    const uint64_t length =
        std::min(Locate(root_, bytes.begin, piece), bytes.length());
    piece.bytes = {bytes.begin, bytes.begin + length};
    bytes.begin += length;
  }
  return pieces;
}

bool Geometry::HasStale(Range bytes) const {
  return any_stale_ && std::ranges::any_of(Map(bytes), [](const Piece& piece) {
           return std::ranges::any_of(piece.copies, &Copy::stale);
         });
}

Geometry::Node Geometry::Compile(const Registry& registry, const Layout& layout,
                                 const Devices& devices) {
  Node node = {layout.kind(), LengthOf(registry, layout), layout.unit_bytes()};
  for (const Layout& part : layout.parts()) {
    node.parts.push_back(Compile(registry, part, devices));
  }
  if (layout.kind() != Layout::SLICE) return node;
  const Registry::Slice& slice = *FindId(registry.slices(), layout.slice_id());
  const Registry::Disk& listed = *FindUuid(registry.disks(), slice.disk_uuid());
  if (listed.state() == Registry::Disk::FAILED) return node;
  const auto open = devices.find(listed.uuid());
  const Member& disk =
      disks_[listed.uuid()] = {listed.uuid(), listed.last_path(),
                               open == devices.end() ? nullptr : open->second};
  if (disk.area != nullptr) {
    sector_bytes_ = std::max(sector_bytes_, disk.area->sector_bytes());
  }
  node.slice = {&disk, slice.offset_bytes(), slice.stale()};
  any_stale_ |= slice.stale();
  return node;
}

uint64_t Geometry::Locate(const Node& node, uint64_t offset_bytes,
                          Piece& piece) {
  uint64_t run = node.length_bytes - offset_bytes;
  if (node.kind == Layout::STRIPE) {
    const uint64_t unit = offset_bytes / node.unit_bytes;
    const uint64_t within = offset_bytes % node.unit_bytes;
    const uint64_t row = unit / node.parts.size();
    return std::min(node.unit_bytes - within,
                    Locate(node.parts[unit % node.parts.size()],
                           (row * node.unit_bytes) + within, piece));
  }
  for (const Node& part : node.parts) {
    if (node.kind == Layout::MIRROR) {
      run = std::min(run, Locate(part, offset_bytes, piece));
    } else if (offset_bytes < part.length_bytes) {
      return Locate(part, offset_bytes, piece);
    } else {
      offset_bytes -= part.length_bytes;
    }
  }
  if (node.slice.disk != nullptr) {
    piece.copies.emplace_back(node.slice).offset_bytes += offset_bytes;
  }
  return run;
}

}  // namespace covey::volume
