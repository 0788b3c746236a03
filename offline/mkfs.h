// Formats a disk: as a new cluster with one filesystem, or for a cluster that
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
#include "volume/volume.h"

namespace covey::offline {

constexpr uint64_t kSmallestDiskBytes = 256 * kMiB;
constexpr uint64_t kSmallestQuorumDiskBytes = 32 * kMiB;

struct Percent {
  double value = 0;
};

struct MkfsOptions {
  std::string path;
  std::string initiator;  // See disk::DiskOptions.
  // Of the filesystem, the partition and a new cluster.
  std::string name = "covey";
  // Left unassigned: bytes, or a share of the disk.
  std::variant<uint64_t, Percent> reserve = Percent{5};
  // Destroys what the disk holds, and its reservation, unless it is in use.
  bool force = false;
  std::string authority_certificate_pem;
  std::string authority_key_pem;
  // Writes an empty filesystem, on the loop. The volume may hold old data.
  // Without it the disk gets no volume, and can only be a quorum device.
  std::function<Task<Status>(volume::Volume&)> format;
  // The cluster that the disk is for, if it exists. The disk gets a copy, and
  // telling the cluster is up to the caller.
  std::optional<disk::Registry> cluster;
  bool needs_reservations = false;
};

struct MkfsResult {
  disk::Label label;
  disk::Registry registry;
  uint64_t volume_bytes = 0;
  bool partitioned = false;  // False if the disk was a partition already.
};

// Fails with EINVAL unless `name` can name a cluster or a filesystem.
Status CheckName(std::string_view name);

// What a registry keeps of a disk's path. It has no secret.
std::string PathHint(const std::string& path);

// Lists the disk that Mkfs has `made`, and its slice, volume and filesystem.
// Fails with EEXIST if the name is taken.
Status AddFilesystem(disk::Registry& registry, const MkfsOptions& options,
                     const MkfsResult& made);

// A refusal is one line, and changes nothing. After a later failure or a crash
// the disk has no label.
Task<StatusOr<MkfsResult>> Mkfs(EventLoop& loop, MkfsOptions options);

}  // namespace covey::offline
