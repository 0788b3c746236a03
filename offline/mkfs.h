// Makes a new cluster with one filesystem on one disk.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <variant>

#include "base/event_loop.h"
#include "base/task.h"
#include "proto/disk.pb.h"
#include "volume/volume.h"

namespace covey::offline {

constexpr uint64_t kSmallestDiskBytes = 256 * kMiB;

struct Percent {
  double value = 0;
};

struct MkfsOptions {
  std::string path;
  std::string initiator;  // See disk::DiskOptions.
  // Of the cluster, the filesystem and the partition.
  std::string name = "covey";
  // Left unassigned: bytes, or a share of the disk.
  std::variant<uint64_t, Percent> reserve = Percent{5};
  // Destroys what the disk holds, and its reservation, unless it is in use.
  bool force = false;
  std::string authority_certificate_pem;
  std::string authority_key_pem;
  // Writes an empty filesystem, on the loop. The volume may hold old data.
  std::function<Task<Status>(volume::Volume&)> format;
};

struct MkfsResult {
  disk::Label label;
  disk::Registry registry;
  uint64_t volume_bytes = 0;
  bool partitioned = false;  // False if the disk was a partition already.
};

// Fails with EINVAL unless `name` can name a cluster or a filesystem.
Status CheckName(std::string_view name);

// A refusal is one line, and changes nothing. After a later failure or a crash
// the disk has no label.
Task<StatusOr<MkfsResult>> Mkfs(EventLoop& loop, MkfsOptions options);

}  // namespace covey::offline
