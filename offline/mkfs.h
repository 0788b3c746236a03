// Formats disks: as a new cluster with one filesystem, or for a cluster that
// exists.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "base/event_loop.h"
#include "base/task.h"
#include "proto/disk.pb.h"
#include "volume/shape.h"
#include "volume/volume.h"

namespace covey::offline {

constexpr uint64_t kSmallestDiskBytes = 256 * kMiB;
constexpr uint64_t kSmallestQuorumDiskBytes = 32 * kMiB;

struct Percent {
  double value = 0;
};

struct MkfsOptions {
  std::vector<std::string> paths;
  std::string initiator;  // See disk::DiskOptions.
  // Of the filesystem, the partition and a new cluster.
  std::string name = "covey";
  std::string layout;  // As for volume::ParseShape.
  uint64_t stripe_unit_bytes = volume::kDefaultStripeUnitBytes;
  // Left unassigned: bytes in all, or a share of each disk.
  std::variant<uint64_t, Percent> reserve = Percent{5};
  // Destroys what the disk holds, and its reservation, unless it is in use.
  bool force = false;
  disk::Registry::Authority authority;
  // Writes an empty filesystem, on the loop. The volume may hold old data.
  // Without it the disks get no volume.
  std::function<Task<Status>(volume::Volume&)> format;
  // The cluster that the disk is for, if it exists. The disk gets a copy, and
  // telling the cluster is up to the caller.
  std::optional<disk::Registry> cluster;
  bool needs_reservations = false;
  bool quorum_only = false;  // Then they may be smaller.
  bool rehearse = false;     // It only checks and plans.
};

struct MkfsResult {
  struct Disk {
    disk::Label label;
    uint64_t reserve_bytes = 0;
    bool partitioned = false;  // False if it was a partition already.
  };

  std::vector<Disk> disks;
  disk::Registry registry;
  uint64_t volume_bytes = 0;
  bool zeroed = false;  // Whether the legs of its mirrors are equal.
};

// Fails with EINVAL unless `name` can name a cluster or a filesystem.
Status CheckName(std::string_view name);

// That of a new cluster, with no disks yet.
disk::Registry NewRegistry(Random& random, const MkfsOptions& options);

// What a registry keeps of a disk's path. It has no secret.
std::string PathHint(const std::string& path);

// Lists the disks that Mkfs has `made`, and their filesystem if they have one.
// Fails with EEXIST if its name is taken.
Status AddToRegistry(disk::Registry& registry, const MkfsOptions& options,
                     const MkfsResult& made);

// A refusal is one line, and changes nothing. After a later failure or a crash
// some disk has no label.
Task<StatusOr<MkfsResult>> Mkfs(EventLoop& loop, MkfsOptions options);

}  // namespace covey::offline
