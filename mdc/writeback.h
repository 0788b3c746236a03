#pragma once

#include <map>
#include <set>
#include <vector>

#include "mdc/data_disk.h"
#include "mdc/losses.h"
#include "mdc/metadata.h"
#include "mdc/space.h"

namespace covey::mdc {

// Gets dirty data and timestamps on their way to the disk: it chooses the
// blocks, writes them, and then logs where they are. It takes no tokens, so a
// recall can always wait for it.
class Writeback {
 public:
  // How long data may stay dirty.
  static constexpr Duration kDelay = 1500ms;

  Writeback(Executor& executor, DataDisk& disk, Space& space,
            Metadata& metadata, OperationLog& log, uint64_t limit_bytes)
      : disk_(disk),
        space_(space),
        metadata_(metadata),
        log_(log),
        limit_bytes_(limit_bytes),
        timer_(executor),
        scope_(executor) {}

  // Waits while there is too much dirty data.
  Task<> Throttle();
  // Makes `bytes` dirty, from `first_block` on.
  void Accept(CachedInode& inode, uint64_t first_block, Buffer bytes);
  void NoteRead(CachedInode& inode);
  void NoteModified(CachedInode& inode);

  // Returns once what is dirty now is written and logged, or is lost. That
  // gives EIO, and counts in the file's `failures`.
  Task<Status> Flush(CachedInode& inode);
  Task<> FlushAll();
  void ReportLoss(CachedInode& inode, const Status& why);
  Losses& losses() { return losses_; }
  const Losses& losses() const { return losses_; }

 private:
  using Piece = ExtentMap::Piece;

  void Watch(CachedInode& inode);
  // Starts a round for what is dirty now. Returns the round to wait for.
  uint64_t Kick(CachedInode& inode);
  void KickAll();
  Task<> RunRounds(InodePtr inode);
  Task<Status> RunRound(CachedInode& inode);
  Status Publish(CachedInode& inode, const std::vector<Piece>& pieces,
                 uint64_t size_bytes);
  void Lose(CachedInode& inode, const Status& why);

  DataDisk& disk_;
  Space& space_;
  Metadata& metadata_;
  OperationLog& log_;
  const uint64_t limit_bytes_;
  uint64_t dirty_bytes_ = 0;
  Losses losses_;
  std::map<InodeId, std::weak_ptr<CachedInode>> watched_;
  Signal cleaned_;
  Timer timer_;
  Scope scope_;
};

}  // namespace covey::mdc
