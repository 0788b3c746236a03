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
};

struct Sighting {
  std::string path;  // With its secret.
  disk::DiskInfo info;
  uint64_t size_bytes = 0;
  disk::Label label;
  disk::Registry registry;
};

// All of these block, on any thread, and neither lock nor write a disk.
StatusOr<Sighting> LookAt(const std::string& path,
                          const std::string& initiator);

// Fails with ENODEV if it is missing, and with EMEDIUMTYPE if two disks have
// its label and nothing tells which is the original.
StatusOr<Sighting> Search(const DiskPaths& paths,
                          const disk::Registry::Disk& listed);

// Whether `seen` is known to be the very disk that is listed.
bool IsOriginal(const Sighting& seen, const disk::Registry::Disk& listed);
// Fails with EMEDIUMTYPE if it is, or may be, a copy of another on this host.
Status CheckNotCopy(const DiskPaths& paths, const Sighting& seen);

}  // namespace covey::node
