// The Store that lives on a volume: RocksDB, over a small layer of files.
// docs/store.md describes the format.
//
// The volume belongs to `volume_executor`. These functions, the store's methods
// and its destructor hand their I/O to that executor and block until it is
// done, so they must run on another thread. The volume must outlive the store
// or its Abandon, and both executors must outlive the store.
#pragma once

#include <cstdint>
#include <memory>

#include "base/buffer.h"
#include "base/runtime.h"
#include "base/status.h"
#include "mds/store/store.h"
#include "volume/volume.h"

namespace covey::mds {

struct StoreOptions {
  // Writes nothing at all, even to recover. Apply gives EROFS.
  bool read_only = false;
  // For cached blocks and unflushed changes together.
  uint64_t cache_bytes = 48 * kMiB;
};

// Makes an empty store at the start of `volume`, whatever was there.
Status FormatStore(volume::Volume& volume, Executor& volume_executor);

// Opens the store, recovering from a crash if there was one. It belongs to
// `own_executor`, where the futures of Sync and Tidy are set. Destroying it
// makes everything durable, unless it has failed or been abandoned. That waits
// for the disk, but only until a request fails or Abandon is called.
// Requires: nobody else is writing to the store.
StatusOr<std::unique_ptr<Store>> OpenStore(volume::Volume& volume,
                                           Executor& volume_executor,
                                           Executor& own_executor,
                                           const StoreOptions& options = {});

}  // namespace covey::mds
