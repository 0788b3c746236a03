#include "mdc/writeback.h"

#include <algorithm>

#include "base/log.h"
#include "model/remap.h"

namespace covey::mdc {
namespace {

// A file with this much new data is written without delay.
constexpr uint64_t kRoundBytes = 8 * kMiB;

}  // namespace

Task<> Writeback::Throttle() {
  if (dirty_bytes_ >= limit_bytes_) KickAll();
  while (dirty_bytes_ >= limit_bytes_) co_await cleaned_.Wait();
}

void Writeback::Accept(CachedInode& inode, uint64_t first_block, Buffer bytes) {
  FileState& file = inode.file();
  file.accepted_bytes += bytes.size();
  dirty_bytes_ += bytes.size();
  file.pages.Write(first_block, std::move(bytes));
  Watch(inode);
  if (file.accepted_bytes >= kRoundBytes || dirty_bytes_ >= limit_bytes_) {
    Kick(inode);
  }
}

void Writeback::NoteRead(CachedInode& inode) {
  *inode.record.mutable_atime() = metadata_.Now();
  inode.atime_pending = true;
  Watch(inode);
}

void Writeback::NoteModified(CachedInode& inode) {
  model::StampModification(inode.record, metadata_.Now());
  inode.mtime_pending = true;
  Watch(inode);
}

Task<Status> Writeback::Flush(CachedInode& inode) {
  if (!inode.dirty()) co_return OkStatus();
  FileState& file = inode.file();
  const uint64_t failures = file.failures;
  const uint64_t round = Kick(inode);
  while (file.rounds_ended < round) co_await file.round_ended.Wait();
  co_return file.failures == failures ? OkStatus() : PosixError(EIO);
}

Task<> Writeback::FlushAll() {
  std::vector<InodePtr> inodes;
  for (const auto& [id, weak] : watched_) {
    if (InodePtr inode = weak.lock()) inodes.push_back(std::move(inode));
  }
  KickAll();
  for (const InodePtr& inode : inodes) (co_await Flush(*inode)).IgnoreError();
}

void Writeback::Watch(CachedInode& inode) {
  watched_.insert_or_assign(inode.id, inode.shared());
  if (!timer_.pending()) timer_.Start(kDelay, [this] { KickAll(); });
}

uint64_t Writeback::Kick(CachedInode& inode) {
  FileState& file = inode.file();
  if (file.accepted_bytes == 0) return file.rounds_begun;
  const bool running = file.rounds_wanted > file.rounds_ended;
  const uint64_t round = file.rounds_wanted = file.rounds_begun + 1;
  if (!running) scope_.Spawn(RunRounds(inode.shared()));
  return round;
}

void Writeback::KickAll() {
  for (auto it = watched_.begin(); it != watched_.end();) {
    const InodePtr inode = it->second.lock();
    if (inode) metadata_.LogTimes(*inode);
    if (inode && inode->dirty()) {
      Kick(*inode);
      ++it;  // It stays, for FlushAll to wait for.
    } else {
      it = watched_.erase(it);
    }
  }
  if (!watched_.empty() && !timer_.pending()) {
    timer_.Start(kDelay, [this] { KickAll(); });
  }
}

Task<> Writeback::RunRounds(InodePtr inode) {
  FileState& file = inode->file();
  while (file.rounds_begun < file.rounds_wanted) {
    file.rounds_begun++;
    const uint64_t accepted = std::exchange(file.accepted_bytes, 0);
    const Status status = co_await RunRound(*inode);
    if (!status.ok()) Lose(*inode, status);
    if (!inode->dirty()) {
      file.dirty_end_bytes = 0;
      // The round took in what came while it was waiting to begin.
      dirty_bytes_ -= std::exchange(file.accepted_bytes, 0);
    }
    dirty_bytes_ -= accepted;
    file.rounds_ended++;
    file.round_ended.NotifyAll();
    cleaned_.NotifyAll();
  }
}

Task<Status> Writeback::RunRound(CachedInode& inode) {
  FileState& file = inode.file();
  // After a crash, the old contents must not show a part of the new.
  CO_RETURN_IF_ERROR(co_await log_.MakeDurable(file.last_shrink));
  std::vector<Range> dirty;
  for (uint64_t loaded = 0; loaded != file.pages.version();) {
    loaded = file.pages.version();
    dirty = file.pages.dirty().ranges();
    for (const Range blocks : dirty) {
      CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
    }
  }
  if (dirty.empty()) co_return OkStatus();

  const uint64_t version = file.pages.version();
  const uint64_t size_bytes = inode.size_bytes();
  std::vector<Piece> pieces;
  for (const Range blocks : dirty)
    std::ranges::copy(file.extents.PiecesToWrite(blocks),
                      std::back_inserter(pieces));
  pieces = space_.Place(file.extents, pieces);
  std::vector<Future<Status>> writes;
  for (const Piece& piece : pieces) {
    std::vector<Buffer> parts;
    for (PageCache::Segment& segment : file.pages.Within(piece.file)) {
      parts.push_back(std::move(segment.bytes));
    }
    writes.push_back(
        disk_.Write(piece.volume_block * kBlockBytes, std::move(parts)));
  }
  const Status written = co_await AwaitAll(std::move(writes));
  file.last_write = disk_.written();

  for (const Piece& piece : pieces) {
    if (piece.kind == Piece::Kind::kHole) file.delayed.Remove(piece.file);
  }
  if (!written.ok()) {
    space_.Unplace(pieces);
    co_return written;
  }
  CO_RETURN_IF_ERROR(Publish(inode, pieces, size_bytes));
  file.pages.MarkClean(version);
  if (inode.opens == 0) file.pages.DropClean();
  co_return OkStatus();
}

// The size grows with each extent, so that every prefix of the operations
// leaves a sound file.
Status Writeback::Publish(CachedInode& inode, const std::vector<Piece>& pieces,
                          uint64_t size_bytes) {
  for (const Piece& piece : pieces) {
    if (piece.kind == Piece::Kind::kWritten) continue;
    RETURN_IF_ERROR(metadata_.Perform(
        model::MapOperation(inode.id, {piece.file, piece.volume_block},
                            std::min(size_bytes, piece.file.end * kBlockBytes)),
        inode, /*after_data=*/true));
  }
  if (inode.record.size_bytes() >= size_bytes) return OkStatus();
  return metadata_.Perform(model::GrowOperation(inode.id, size_bytes), inode,
                           /*after_data=*/true);
}

void Writeback::Lose(CachedInode& inode, const Status& why) {
  FileState& file = inode.file();
  space_.Unreserve(file.delayed.total());
  file.delayed = {};
  file.pages.Drop(kEverything);
  ReportLoss(inode, why);
}

void Writeback::ReportLoss(CachedInode& inode, const Status& why) {
  LogError("lost writes to inode %d: %s", inode.id, why.message());
  inode.file().failures++;
  losses_.Note(inode.id, why);
  // So that the next fsync reports it, on whichever node.
  if (inode.record.lost_writes() ||
      !(inode.being_written() ? inode.owned() : inode.kept())
           .Covers(tokens::Write(kSize))) {
    return;
  }
  metadata_.Perform(model::LostWritesOperation(inode.id, true), inode)
      .IgnoreError();
}

}  // namespace covey::mdc
