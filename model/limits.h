// The filesystem's limits and fixed numbers. docs/limits.md tells users.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/buffer.h"

namespace covey::model {

using InodeId = uint64_t;

constexpr InodeId kRootInode = 1;

// The cookies before it belong to the start of a listing, "." and "..".
constexpr uint64_t kFirstCookie = 3;

constexpr size_t kMaxNameBytes = 255;
constexpr size_t kMaxTargetBytes = 4095;
constexpr uint32_t kMaxLinks = INT32_MAX;
constexpr uint64_t kMaxFileBytes = INT64_MAX;
constexpr uint64_t kMaxFileBlocks = BlocksFor(kMaxFileBytes);

constexpr size_t kMaxXattrNameBytes = 255;
constexpr size_t kMaxXattrValueBytes = 64 * kKiB;
// Names and values together, for one inode.
constexpr size_t kMaxXattrBytes = 256 * kKiB;

}  // namespace covey::model
