// Layouts that have yet to be given space.
#pragma once

#include <span>

#include "volume/layout.h"

namespace covey::volume {

constexpr uint64_t kDefaultStripeUnitBytes = 256 * kKiB;

// A layout with a disk in the place of each slice.
struct Shape {
  Layout::Kind kind = Layout::SLICE;
  std::string disk = {};  // Its UUID.
  uint64_t unit_bytes = 0;
  std::vector<Shape> parts = {};

  bool operator==(const Shape&) const = default;
};

// As in "mirror(concat(1,2),stripe(3,4,5))", where each of `disks` has to occur
// once. An empty text concatenates them. Fails with EINVAL.
StatusOr<Shape> ParseShape(std::string_view text,
                           std::span<const std::string> disks,
                           uint64_t unit_bytes = kDefaultStripeUnitBytes);
// A concatenation names each of its shapes once.
Shape ShapeOf(const Registry& registry, const Layout& layout);

// What no slice has of that disk.
uint64_t UnassignedBytes(const Registry& registry, const Registry::Disk& disk);

// Makes those bytes of a disk a slice, at the end of `concat`.
void AddSlice(Registry& registry, const std::string& uuid, Range bytes,
              Layout& concat);

// The most that Place can give it: without the disks' reserves, or with them.
uint64_t RoomFor(const Registry& registry, const Shape& shape,
                 bool use_reserve = false);
// Adds slices for a layout of that length. What its stripes cannot add up to
// comes after them. Fails with ENOSPC. Requires: a length that slices can have.
StatusOr<Layout> Place(Registry& registry, const Shape& shape,
                       uint64_t length_bytes, bool use_reserve = false);

}  // namespace covey::volume
