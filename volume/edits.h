// Changes to a registry's volumes and disks. None does I/O, and after an error
// the registry is of no further use. Each requires the ids and UUIDs that it is
// given to be in the registry.
#pragma once

#include <map>

#include "proto/mirror.pb.h"
#include "volume/shape.h"

namespace covey::volume {

// Lists a disk that has `label`. Unless it is of a new cluster, it starts as
// returning.
void AddDisk(Registry& registry, const disk::Label& label,
             const std::string& path, uint64_t reserve_bytes);
// Fails with EEXIST if the name is taken. The first makes its disks the home.
Status AddFilesystem(Registry& registry, const std::string& name,
                     const Layout& layout);

// Requires: `layout` has been placed.
Registry::Volume& AddVolume(Registry& registry, const Layout& layout);
void RemoveVolume(Registry& registry, uint32_t volume_id);
void Extend(Registry& registry, uint32_t volume_id, Layout more);

// Appends all the room that `shape` has. Fails with ENOSPC if that is none.
Status Grow(Registry& registry, uint32_t volume_id, const Shape& shape);
// Adds a stale leg. This and Detach do the same to the volume's repository.
Status Attach(Registry& registry, uint32_t volume_id, const Shape& leg);
// Drops the innermost legs that have that disk.
Status Detach(Registry& registry, uint32_t volume_id, const std::string& uuid);
// Mirrors the disk's slices onto `targets`. It and they are dropped once those
// have been revived.
Status Evacuate(Registry& registry, const std::string& uuid,
                const std::vector<std::string>& targets);
// Has the master compare the legs.
void StartCheck(Registry::Volume& volume, Registry::Volume::Check check,
                uint64_t from_bytes = 0);

// Each gives the reason for one disk. Requires: CanLose.
void MarkFailed(Registry& registry, const std::map<std::string, Status>& disks);
void MarkReturning(Registry& registry, const std::string& uuid);
// Records what a master has finished. Requires: no disk is returning.
void RecordSweep(Registry& registry, const proto::Swept& swept);

// Drops `disks`, with each mirror leg that has one of them or is stale. None if
// that leaves less than all of it.
std::optional<Layout> Salvage(const Registry& registry, const Layout& layout,
                              const Uuids& disks);

}  // namespace covey::volume
