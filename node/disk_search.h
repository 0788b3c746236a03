// Finds a disk by its label, and tells it from its copies.
#pragma once

#include <string>
#include <vector>

#include "disk/disk.h"
#include "proto/disk.pb.h"

namespace covey::node {

struct DiskPaths {
  std::string disk;                      // Any of the cluster's.
  std::vector<std::string> others = {};  // Where else to look for the rest.
  std::string initiator = {};
  std::vector<std::string> copies = {};  // Where not to look.
  // Whether a write may be used to tell two paths from two disks. If not, two
  // that look alike pass for one.
  bool may_write = true;
};

struct Sighting {
  std::string path;  // With its secret.
  disk::DiskInfo info;
  uint64_t size_bytes = 0;
  disk::Label label;
  disk::Registry registry;
};

// All of these block, on any thread. They lock a disk only while AreOneDisk
// writes to it.
StatusOr<Sighting> LookAt(const std::string& path,
                          const std::string& initiator);

// Whether two that have one label are one disk. If nothing else tells, it
// writes to an unused block of `a`, and looks for that on `b`. None if that
// fails.
std::optional<bool> AreOneDisk(const DiskPaths& paths, const Sighting& a,
                               const Sighting& b);

// Fails with ENODEV if it is missing, and with EMEDIUMTYPE if two disks have
// its label and nothing tells which is the original.
StatusOr<Sighting> Search(const DiskPaths& paths,
                          const disk::Registry::Disk& listed);

// Whether `seen` is known to be the very disk that is listed.
bool IsOriginal(const Sighting& seen, const disk::Registry::Disk& listed);
// Whether its label was written on another device.
inline bool IsKnownCopy(const Sighting& seen) {
  return disk::AreDifferentDevices(seen.label.device_id(), seen.info.device_id);
}
bool IsProvenCopy(const DiskPaths& paths, const Sighting& seen);
// Fails with EMEDIUMTYPE if it is, or may be, a copy of another on this host.
Status CheckNotCopy(const DiskPaths& paths, const Sighting& seen);

}  // namespace covey::node
