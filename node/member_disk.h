#pragma once

#include "disk/block_device.h"
#include "fence/shared_disk.h"

namespace covey::node {

// One disk of the cluster, with all that it holds.
class MemberDisk : public fence::SharedDisk {
 public:
  // Where its slices are.
  virtual disk::BlockDevice& area() = 0;
  // As disk::ReadRegistry and disk::WriteRegistry.
  virtual Task<StatusOr<disk::Registry>> ReadRegistry() = 0;
  virtual Task<Status> PutRegistry(disk::Registry registry) = 0;
};

class DiskFinder {
 public:
  virtual ~DiskFinder() = default;
  // The result lives as long as this does. Fails with ENODEV if it is missing.
  virtual Task<StatusOr<MemberDisk*>> Find(disk::Registry::Disk listed) = 0;
};

}  // namespace covey::node
