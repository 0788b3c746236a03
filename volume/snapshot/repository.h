#pragma once

#include <memory>
#include <optional>

#include "base/shared_call.h"
#include "volume/snapshot/chain.h"
#include "volume/snapshot/log.h"

namespace covey::snapshot {

// The volume that has a filesystem's snapshots: their chain, its log, and the
// free space. At most one node has it open for writing.
class Repository {
 public:
  enum class Mode : uint8_t {
    kRead,
    kWrite,
    // A damaged log is given up with all its snapshots, so that the base can
    // still be written.
    kWriteAtAnyPrice,
  };

  // `stamp` is the registry's. `volume` may grow, and must outlive it.
  // Requires, unless it only reads: no earlier writer has I/O under way.
  static Task<StatusOr<std::unique_ptr<Repository>>> Open(
      Runtime runtime, volume::Volume& volume, uint64_t stamp, Mode mode);

  const Chain& chain() const { return chain_; }
  proto::SnapshotListing List();
  uint64_t size_bytes() const { return volume_.size_bytes(); }
  // What copies may yet have. The rest of the free space is for the log.
  uint64_t RoomBytes();

  // Sets that much aside, until a change records it. Requires: there is room.
  std::vector<Range> Lend(uint64_t bytes);
  // Requires: nobody is writing there any more.
  void TakeBack(Range bytes);
  void TakeAllBack();

  // The chain has them at once, and the log once Commit has succeeded.
  // Requires: they fit the chain.
  void Apply(const proto::Transaction& changes);
  // It goes on if its caller is cancelled. Free if there is nothing to write.
  Future<Status> Commit();

  // As in Log. Calls that come together share a read.
  Task<Status> CheckStillOurs() { return check_.Run(); }
  // It changes whenever space that a snapshot had is freed.
  uint64_t version() const { return version_; }

 private:
  Repository(Runtime runtime, volume::Volume& volume, uint64_t stamp)
      : volume_(volume),
        stamp_(stamp),
        log_(runtime.random, volume, stamp, free_),
        version_(runtime.random.Next()),
        scope_(runtime.executor) {}

  // Returns whether there was a log.
  Task<StatusOr<bool>> Load();
  void NoteGrowth();
  Task<Status> RunCommit();

  volume::Volume& volume_;
  const uint64_t stamp_;
  Chain chain_;
  uint64_t known_bytes_ =
      Log::kRoots.end;  // Of the volume, in `free_` or used.
  RangeSet free_;
  RangeSet lent_;
  Log log_;
  uint64_t version_;

  std::string unlogged_;        // Transactions, which parse as one.
  std::vector<Range> freeing_;  // By those.
  uint64_t applied_ = 0;        // Both count transactions.
  uint64_t durable_ = 0;
  bool must_replace_ = false;
  SharedMutex committing_;
  SharedCall check_{[this] { return log_.CheckStillOurs(); }};
  Scope scope_;
};

}  // namespace covey::snapshot
