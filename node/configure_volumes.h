// The commands that change volumes and their disks. With the cluster running,
// each returns once all that it has begun has ended. Otherwise the copying
// waits for the next mount.
#pragma once

#include <functional>

#include "node/remote.h"

namespace covey::node {

struct VolumeRequest {
  std::string filesystem;  // As for ChooseFilesystem.
  // Disks of the cluster, or new ones, which are formatted.
  std::vector<std::string> disks = {};
  std::string layout = {};  // Of those, as for volume::ParseShape.
  bool force = false;
  // Told of a copy that is under way.
  std::function<void(uint64_t done_bytes, uint64_t all_bytes)> on_progress =
      [](uint64_t, uint64_t) {};
};

// Each of these returns false if the cluster is not running, but RetireDisk
// only if a copy then waits.

// With no disks, it grows into what its own have to spare or have been enlarged
// by.
StatusOr<bool> GrowVolume(Remote& remote, const VolumeRequest& request);
StatusOr<bool> AttachLeg(Remote& remote, const VolumeRequest& request);
StatusOr<bool> DetachLeg(Remote& remote, const VolumeRequest& request);
// Moves what `old` has to the request's disks, or with none to the cluster's
// spare space. A disk that has failed is only dropped then.
StatusOr<bool> RetireDisk(Remote& remote, const std::string& old,
                          const VolumeRequest& request);
// Until the cluster has taken in the disks that it has just been given.
StatusOr<bool> AwaitNewDisks(Remote& remote);

// Compares the legs, and returns how many bytes differed.
StatusOr<uint64_t> Scrub(Remote& remote, const VolumeRequest& request,
                         bool repair);

}  // namespace covey::node
