#include "volume/shape.h"

#include <charconv>
#include <map>
#include <numeric>

#include "absl/strings/ascii.h"
#include "base/has.h"
#include "base/log.h"
#include "base/range_set.h"
#include "base/refusal.h"
#include "base/units.h"

namespace covey::volume {
namespace {

constexpr int kDeepest = 16;

class Parser {
 public:
  Parser(std::string_view text, std::span<const std::string> disks,
         uint64_t unit_bytes)
      : rest_(text), disks_(disks), unit_bytes_(unit_bytes) {}

  StatusOr<Shape> ParseAll() {
    ASSIGN_OR_RETURN(Shape shape, Parse(0));
    SkipBlanks();
    if (!rest_.empty()) return Expected("the end");
    for (size_t number = 1; number <= disks_.size(); number++) {
      if (!used_.contains(number)) return Invalid("it lacks disk %d", number);
    }
    return shape;
  }

 private:
  void SkipBlanks() {
    while (!rest_.empty() && absl::ascii_isspace(rest_[0]))
      rest_.remove_prefix(1);
  }
  bool Take(std::string_view word) {
    SkipBlanks();
    if (!rest_.starts_with(word)) return false;
    rest_.remove_prefix(word.size());
    return true;
  }
  Status Expected(const char* what) const {
    return Invalid("it needs %s at %s", what,
                   rest_.empty() ? "its end" : "'" + Printable(rest_) + "'");
  }

  StatusOr<Shape> Parse(int depth) {
    Shape shape = {.kind = Take("concat")   ? Layout::CONCAT
                           : Take("stripe") ? Layout::STRIPE
                           : Take("mirror") ? Layout::MIRROR
                                            : Layout::SLICE};
    if (shape.kind == Layout::SLICE) return ParseDisk();
    if (depth == kDeepest) return Invalid("it is nested too deeply");
    if (shape.kind == Layout::STRIPE) shape.unit_bytes = unit_bytes_;
    if (!Take("(")) return Expected("'('");
    do {
      ASSIGN_OR_RETURN(shape.parts.emplace_back(), Parse(depth + 1));
    } while (Take(","));
    if (!Take(")")) return Expected("',' or ')'");
    if (shape.parts.size() > 1) return shape;
    if (shape.kind == Layout::CONCAT) return shape.parts[0];
    return Invalid("a mirror or a stripe needs two parts or more");
  }

  StatusOr<Shape> ParseDisk() {
    size_t number = 0;
    const auto [end, error] =
        std::from_chars(rest_.begin(), rest_.end(), number);
    if (error != std::errc()) {
      return Expected("concat, stripe, mirror or a disk's number");
    }
    rest_.remove_prefix(end - rest_.begin());
    if (number == 0 || number > disks_.size()) {
      return Invalid("it has disk %d, and the disks given are 1 to %d", number,
                     disks_.size());
    }
    if (!used_.insert(number).second)
      return Invalid("it has disk %d twice", number);
    return Shape{.disk = disks_[number - 1]};
  }

  std::string_view rest_;
  const std::span<const std::string> disks_;
  const uint64_t unit_bytes_;
  std::set<size_t> used_;
};

RangeSet Unassigned(const Registry& registry, const Registry::Disk& disk) {
  RangeSet bytes;
  bytes.Add({RoundUp(disk.data_offset_bytes(), kSliceAlignmentBytes),
             RoundDown(disk.data_offset_bytes() + disk.data_bytes(),
                       kSliceAlignmentBytes)});
  for (const Registry::Slice& slice : registry.slices()) {
    if (slice.disk_uuid() != disk.uuid()) continue;
    bytes.Remove(BytesOf(slice));
  }
  return bytes;
}

// Every multiple of it is a length that the shape can have.
uint64_t GrainOf(const Shape& shape) {
  uint64_t grain = kSliceAlignmentBytes;
  for (const Shape& part : shape.parts) grain = std::lcm(grain, GrainOf(part));
  return shape.kind == Layout::STRIPE ? grain * shape.parts.size() : grain;
}

Shape WithoutStripes(Shape shape) {
  if (shape.kind == Layout::STRIPE)
    shape = {.kind = Layout::CONCAT, .parts = shape.parts};
  for (Shape& part : shape.parts) part = WithoutStripes(part);
  return shape;
}

// Shares out the disks' space among the places where a shape names them.
class Planner {
 public:
  Planner(const Registry& registry, const Shape& shape, bool use_reserve) {
    Count(shape);
    for (auto& [uuid, share] : shares_) {
      const Registry::Disk& disk = *FindUuid(registry.disks(), uuid);
      const uint64_t free = UnassignedBytes(registry, disk);
      const uint64_t kept =
          use_reserve ? 0 : std::min(free, disk.reserve_bytes());
      const bool usable =
          disk.state() != Registry::Disk::FAILED && !disk.leaving();
      share = usable ? (free - kept) / share : 0;
    }
  }

  uint64_t Room(const Shape& shape) const {
    const uint64_t grain = GrainOf(shape);
    if (shape.kind == Layout::SLICE)
      return RoundDown(shares_.at(shape.disk), grain);
    uint64_t sum = 0;
    uint64_t least = UINT64_MAX;
    for (const Shape& part : shape.parts) {
      const uint64_t room = Room(part);
      sum += RoundDown(room, grain);
      least = std::min(least, room);
    }
    if (shape.kind == Layout::CONCAT) return sum;
    return RoundDown(
        shape.kind == Layout::STRIPE ? least * shape.parts.size() : least,
        grain);
  }

  // Requires: `bytes` is a multiple of its grain, and there is room.
  Layout Place(Registry& registry, const Shape& shape, uint64_t bytes) const {
    if (shape.kind == Layout::SLICE)
      return PlaceOn(registry, shape.disk, bytes);
    Layout layout;
    layout.set_kind(shape.kind);
    layout.set_unit_bytes(shape.unit_bytes);
    for (const Shape& part : shape.parts) {
      uint64_t share =
          shape.kind == Layout::STRIPE ? bytes / shape.parts.size() : bytes;
      if (shape.kind == Layout::CONCAT) {
        share = std::min(bytes, RoundDown(Room(part), GrainOf(shape)));
        bytes -= share;
      }
      if (share > 0) *layout.add_parts() = Place(registry, part, share);
    }
    return layout.parts_size() == 1 ? layout.parts(0) : layout;
  }

 private:
  void Count(const Shape& shape) {
    if (shape.kind == Layout::SLICE) shares_[shape.disk]++;
    for (const Shape& part : shape.parts) Count(part);
  }

  static Layout PlaceOn(Registry& registry, const std::string& uuid,
                        uint64_t bytes) {
    Layout layout;
    layout.set_kind(Layout::CONCAT);
    for (const Range gap :
         Unassigned(registry, *FindUuid(registry.disks(), uuid)).ranges()) {
      if (bytes == 0) break;
      const uint64_t taken = std::min(bytes, gap.length());
      AddSlice(registry, uuid, {gap.begin, gap.begin + taken}, layout);
      bytes -= taken;
    }
    return layout.parts_size() == 1 ? layout.parts(0) : layout;
  }

  std::map<std::string, uint64_t> shares_;
};

}  // namespace

void AddSlice(Registry& registry, const std::string& uuid, Range bytes,
              Layout& concat) {
  Registry::Slice& slice = *registry.add_slices();
  slice.set_id(NextId(registry.slices()));
  slice.set_disk_uuid(uuid);
  slice.set_offset_bytes(bytes.begin);
  slice.set_length_bytes(bytes.length());
  concat.add_parts()->set_slice_id(slice.id());
}

StatusOr<Shape> ParseShape(std::string_view text,
                           std::span<const std::string> disks,
                           uint64_t unit_bytes) {
  if (!IsStripeUnit(unit_bytes)) {
    return Invalid("the stripe unit must be a power of two from 4k to 1M");
  }
  if (text.empty()) {
    Shape all = {.kind = Layout::CONCAT};
    for (const std::string& disk : disks) all.parts.push_back({.disk = disk});
    return disks.size() == 1 ? all.parts[0] : all;
  }
  StatusOr<Shape> shape = Parser(text, disks, unit_bytes).ParseAll();
  if (shape.ok()) return shape;
  return Invalid("the layout is wrong: %s; write it as mirror(1,concat(2,3))",
                 shape.status().message());
}

Shape ShapeOf(const Registry& registry, const Layout& layout) {
  if (layout.kind() == Layout::SLICE) {
    return {.disk = FindId(registry.slices(), layout.slice_id())->disk_uuid()};
  }
  Shape shape = {.kind = layout.kind(), .unit_bytes = layout.unit_bytes()};
  for (const Layout& part : layout.parts()) {
    Shape its = ShapeOf(registry, part);
    if (shape.kind != Layout::CONCAT || !Has(shape.parts, its)) {
      shape.parts.push_back(std::move(its));
    }
  }
  return shape.parts.size() == 1 ? shape.parts[0] : shape;
}

uint64_t UnassignedBytes(const Registry& registry, const Registry::Disk& disk) {
  return Unassigned(registry, disk).total();
}

uint64_t RoomFor(const Registry& registry, const Shape& shape,
                 bool use_reserve) {
  return Planner(registry, shape, use_reserve).Room(shape);
}

StatusOr<Layout> Place(Registry& registry, const Shape& shape,
                       uint64_t length_bytes, bool use_reserve) {
  RETURN_IF_ERROR(CheckNotAdopting(registry));
  const Planner planner(registry, shape, use_reserve);
  if (const uint64_t room = planner.Room(shape); length_bytes > room) {
    return Refusal(ENOSPC, "it needs %s, and there is room for %s",
                   FormatSize(length_bytes), FormatSize(room));
  }
  const uint64_t rest_bytes = length_bytes % GrainOf(shape);
  if (rest_bytes == 0) return planner.Place(registry, shape, length_bytes);
  Layout layout;
  layout.set_kind(Layout::CONCAT);
  if (length_bytes > rest_bytes)
    *layout.add_parts() =
        planner.Place(registry, shape, length_bytes - rest_bytes);
  ASSIGN_OR_RETURN(*layout.add_parts(), Place(registry, WithoutStripes(shape),
                                              rest_bytes, use_reserve));
  return layout;
}

}  // namespace covey::volume
