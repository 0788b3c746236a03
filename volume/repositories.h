// The volumes in which filesystems keep their snapshots, as the registry has
// them. The edits are as in edits.h.
#pragma once

#include "volume/layout.h"

namespace covey::volume {

// The volume that has the snapshots of the filesystem on `volume_id`, or 0.
uint32_t RepositoryOf(const Registry& registry, uint32_t volume_id);

// The id of a volume, and then of its filesystem's repository if there is one.
std::vector<uint32_t> WithRepository(const Registry& registry,
                                     uint32_t volume_id);
// The disks of those.
Uuids DisksWithRepository(const Registry& registry, uint32_t volume_id);
// The state of its volume, or while that is "ok" of its repository.
std::string StateOf(const Registry& registry,
                    const Registry::Filesystem& filesystem);
// Fails with EIO while `filesystem` is being restored from a snapshot.
Status CheckNotRestoring(const Registry::Filesystem& filesystem);

// Gives a filesystem its repository, or doubles that. The space is on the
// volume's own disks, reserves included, for as long as they have any, and is
// mirrored if the volume is. Fails with ENOSPC if there is none.
// `stamp` is random, and used only for a new one.
Status GrowRepository(Registry& registry, uint32_t filesystem_id,
                      uint64_t stamp = 0);
// How much more it could be given.
uint64_t RoomForRepository(Registry registry, uint32_t filesystem_id);
// Frees its space.
void RemoveRepository(Registry& registry, uint32_t filesystem_id);

}  // namespace covey::volume
