#pragma once

#include <cerrno>
#include <memory>

#include "mdc/inode_cache.h"

namespace covey::mdc {

// A file's mutex, which orders this client's calls, and then the tokens that
// one call needs, which order it with other clients'.
struct LockedFile {
  InodePtr owner;  // Of the mutex.
  std::unique_ptr<SharedMutex::Lock> lock;
  Held held;
};

// Requires: the caller holds some Access to the file.
inline Task<StatusOr<LockedFile>> LockFile(InodeCache& cache, InodeId id,
                                           SharedMutex::Mode mode,
                                           TokenSet needs) {
  LockedFile locked = {.owner = cache.Peek(id, tokens::Read(kIo))};
  if (!locked.owner) co_return PosixError(EIO);  // The client has failed.
  locked.lock =
      std::make_unique<SharedMutex::Lock>(locked.owner->file().mutex, mode);
  co_await locked.lock->Granted();
  CO_ASSIGN_OR_RETURN(locked.held, co_await cache.Acquire(id, needs));
  co_return locked;
}

}  // namespace covey::mdc
