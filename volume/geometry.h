#pragma once

#include <map>
#include <memory>

#include "absl/container/inlined_vector.h"
#include "base/range_set.h"
#include "disk/block_device.h"
#include "volume/layout.h"

namespace covey::volume {

// The areas of the disks that a node has open, by UUID.
using Devices = std::map<std::string, disk::BlockDevice*>;

// One volume's layout at one time: where each of its bytes is on the disks.
class Geometry {
 public:
  struct Member {
    std::string uuid;
    std::string path;
    disk::BlockDevice* area = nullptr;  // Null if this node lacks it.
  };
  struct Copy {
    const Member* disk = nullptr;
    uint64_t offset_bytes = 0;
    bool stale = false;  // It is written, and never read for anyone.
  };
  // A range that is in one run on each disk.
  struct Piece {
    Range bytes;
    absl::InlinedVector<Copy, 2> copies;  // In the order of the legs.
  };

  // Disks that have failed are left out. Fails as CheckVolume.
  static StatusOr<std::shared_ptr<const Geometry>> Make(
      const Registry& registry, uint32_t volume_id, const Devices& devices);

  uint64_t size_bytes() const { return root_.length_bytes; }
  uint32_t sector_bytes() const { return sector_bytes_; }
  uint64_t stripe_bytes() const { return stripe_bytes_; }
  bool mirrored() const { return mirrored_; }
  const std::map<std::string, Member>& disks() const { return disks_; }
  // Fails with ENODEV if this node lacks one of them.
  Status CheckAllPresent() const;

  // Requires: `bytes` is in the volume.
  std::vector<Piece> Map(Range bytes) const;
  bool HasStale(Range bytes) const;

 private:
  struct Node {
    Layout::Kind kind = Layout::SLICE;
    uint64_t length_bytes = 0;
    uint64_t unit_bytes = 0;
    Copy slice = {};
    std::vector<Node> parts = {};
  };

  Node Compile(const Registry& registry, const Layout& layout,
               const Devices& devices);
  // Adds the copies of that byte, and returns for how many more they go on.
  static uint64_t Locate(const Node& node, uint64_t offset_bytes, Piece& piece);

  std::map<std::string, Member> disks_;
  Node root_;
  uint32_t sector_bytes_ = 512;
  uint64_t stripe_bytes_ = 0;
  bool mirrored_ = false;
  bool any_stale_ = false;
};

}  // namespace covey::volume
