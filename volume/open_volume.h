// From the registry's description of a volume to one that does I/O.
#pragma once

#include <memory>
#include <span>
#include <string_view>

#include "proto/disk.pb.h"
#include "volume/volume.h"

namespace covey::volume {

// A disk of the cluster that this node has open.
struct MemberDisk {
  const disk::Label& label;
  disk::BlockDevice& area;
};

// The filesystem called `name`, or the only one if `name` is empty.
StatusOr<disk::Registry::Filesystem> FindFilesystem(
    const disk::Registry& registry, std::string_view name);

// Opens a volume over `disks`, whose areas must outlive it.
StatusOr<std::unique_ptr<Volume>> OpenVolume(const disk::Registry& registry,
                                             uint32_t volume_id,
                                             std::span<const MemberDisk> disks);

}  // namespace covey::volume
