// What can be mounted and served: a filesystem, or one of its snapshots.
#pragma once

#include <cstdint>

namespace covey {

// The registry's id of the filesystem, with a snapshot's number in the upper
// half.
using FilesystemId = uint64_t;

constexpr FilesystemId IdOfSnapshot(uint32_t filesystem, uint32_t number) {
  return (FilesystemId{number} << 32) | filesystem;
}
constexpr uint32_t LiveIdOf(FilesystemId id) { return id & UINT32_MAX; }
// 0 for the live filesystem.
constexpr uint32_t SnapshotOf(FilesystemId id) { return id >> 32; }

}  // namespace covey
