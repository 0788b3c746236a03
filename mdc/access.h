#pragma once

#include <cerrno>
#include <cstdint>

#include "base/log.h"
#include "mdc/cached_inode.h"

namespace covey::mdc {

// The ways in which nodes can use a file's data. Any number may have the same
// one of the first two; otherwise they take turns.
enum class Access : uint8_t {
  kRead,       // Reading, with a cache.
  kShared,     // Reading and overwriting, with none.
  kExclusive,  // Anything.
};

// What is held for as long as a file is used in that way. Each call on the file
// takes the other tokens that it needs, briefly.
constexpr TokenSet TokensFor(Access access) {
  constexpr TokenSet kAlways = tokens::Read(kExist, kIoExcl, kIo, kDmapi);
  switch (access) {
    case Access::kRead:
      return kAlways | tokens::Read(kPageClean, kPageDirty);
    case Access::kShared:
      return kAlways | tokens::SharedWrite(kPageClean, kPageDirty);
    case Access::kExclusive:
      return kAlways | tokens::kDataTokens;
  }
  return {};
}

inline bool Allows(const Held& held, Access access) {
  return held.hold.tokens().Covers(TokensFor(access));
}

// For I/O to a file that its HSM has let go on, and has left offline.
inline Status NotRecalled(InodeId id) {
  LogError("inode %d is offline, and its HSM has not recalled it", id);
  return PosixError(EIO);
}

}  // namespace covey::mdc
