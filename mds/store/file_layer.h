#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include "base/range_set.h"
#include "base/status.h"
#include "mds/store/blocking_volume.h"
#include "mds/store/catalog.h"
#include "mds/store/layout.h"
#include "mds/store/owned_space.h"
#include "mds/store/space_pool.h"

namespace covey::mds::store {

// One flat directory of append-only files on a volume: all that RocksDB needs.
// Thread-safe. Running out of space fails the volume, as a disk error does.
class FileLayer {
 public:
  struct File;
  using Handle = std::shared_ptr<File>;

  enum class Kind : uint8_t {
    // Its length is in the file table, which each Sync rewrites.
    kPlain,
    // Append touches only memory, and Sync is usually one write and one flush.
    // What was appended to earlier logs becomes durable first.
    kLog,
  };

  explicit FileLayer(BlockingVolume& volume)
      : volume_(volume), catalog_(volume) {}

  // Call one of these first. Neither writes.
  Status StartEmpty();
  Status Load();

  // Lets many changes share one commit. Until the next Checkpoint, a crash may
  // undo the latest renames, deletions and syncs of plain files, though never
  // an earlier one without the later ones. Syncs of logs are not affected.
  void DeferCommits();
  // Makes the names, and the lengths that were synced, durable. It also gives
  // the newest log its first blocks, which saves its first Sync a commit.
  Status Checkpoint();

  std::vector<std::string> Names() const;
  // Null if there is no such file.
  Handle Find(const std::string& name) const;
  // Replaces any file of that name. Durable once the file has been synced.
  Handle Create(const std::string& name, Kind kind);
  // Atomic, and durable when it returns.
  Status Rename(const std::string& from, const std::string& to);
  // A crash may bring the file back, whole.
  Status Delete(const std::string& name);

  // For a file from Create, until it is closed. Close syncs it.
  Status Append(File& file, std::string_view bytes);
  Status Sync(File& file);
  Status Close(File& file);

  // The part of a file that has been synced, which is what can be read.
  Length LengthOf(const File& file) const;
  // The payloads of a file's `blocks`. A Sync leaves its last block part full.
  StatusOr<std::string> Read(const File& file, Range blocks);

  struct LogBlocks {
    uint64_t newest = 0;
    uint64_t all = 0;
  };
  // What the logs that are being written take up.
  LogBlocks log_blocks() const;

  void ShareSpace(std::shared_ptr<SpacePool> pool);
  RangeSet OwnedBlocks() const;
  std::vector<Range> SpareBlocks() const;
  uint64_t HeadroomBlocks() const;

  BlockingVolume& volume() { return volume_; }

 private:
  struct Snapshot;

  Status RecoverLog(FileRecord& log);
  Status Commit();
  Status CommitUnlessDeferred();
  Status CommitOnce();
  StatusOr<Snapshot> TakeSnapshot();
  Status SyncOne(File& file);
  // These two require the file's `writing` lock.
  StatusOr<std::vector<BlockingVolume::Transfer>> Place(File& file,
                                                        std::string_view bytes);
  Status Extend(File& file, uint64_t blocks);
  // Makes `name` refer to `file`, or to nothing, and drops what it referred to.
  // Requires `mutex_`, as do the next two.
  void Rebind(const std::string& name, Handle file);
  // Makes a file that has fewer have at least `blocks`.
  Status Allocate(FileRecord& record, uint64_t blocks);
  // Drops the blocks beyond the durable ones.
  void StopGrowing(File& file);

  BlockingVolume& volume_;

  // Locks are taken in this order: a file's `writing`, these two.
  std::mutex commit_mutex_;  // Guards `catalog_`.
  Catalog catalog_;
  mutable std::mutex mutex_;  // Guards the rest. Never held across I/O.
  std::map<std::string, Handle> files_;
  std::vector<Handle> logs_;  // Those that are growing, oldest first.
  OwnedSpace space_;
  // No file has these, but the table on the volume may still say so.
  std::vector<Range> dropped_;
  bool deferring_ = false;
};

}  // namespace covey::mds::store
