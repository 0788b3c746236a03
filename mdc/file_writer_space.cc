// The part of FileWriter that changes sizes and maps without writing data.
#include <algorithm>
#include <cerrno>

#include "base/byte_range.h"
#include "mdc/file_writer.h"
#include "model/remap.h"

namespace covey::mdc {
namespace {

using Kind = ExtentMap::Piece::Kind;

}  // namespace

Task<Status> FileWriter::Truncate(InodeId id, uint64_t size_bytes) {
  if (size_bytes > model::kMaxFileBytes) co_return PosixError(EFBIG);
  CO_ASSIGN_OR_RETURN(const LockedFile locked,
                      co_await Lock(id, /*to_empty=*/size_bytes == 0));
  CachedInode& inode = *locked.held;
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));
  if (size_bytes == 0) writeback_.losses().TakeUntold(id);
  if (size_bytes > inode.size_bytes()) {
    CO_RETURN_IF_ERROR(co_await Grow(inode, size_bytes));
  } else if (size_bytes < inode.size_bytes() || inode.record.blocks() > 0 ||
             model::IsOffline(inode.record)) {
    CO_RETURN_IF_ERROR(co_await Unmap(
        inode, {BlocksFor(size_bytes), model::kMaxFileBlocks}, size_bytes));
    if (size_bytes % kBlockBytes != 0) {
      inode.file().pages.Drop({size_bytes / kBlockBytes, UINT64_MAX});
      inode.file().last_shrink = inode.last_change;
    }
  }
  writeback_.NoteModified(inode);
  co_return OkStatus();
}

Task<Status> FileWriter::Allocate(InodeId id, Range bytes, Allocation how,
                                  bool keep_size) {
  if (bytes.empty()) co_return PosixError(EINVAL);
  if (bytes.end > model::kMaxFileBytes) co_return PosixError(EFBIG);
  CO_ASSIGN_OR_RETURN(const LockedFile locked, co_await Lock(id));
  CachedInode& inode = *locked.held;
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));
  if (how != Allocation::kReserve)
    CO_RETURN_IF_ERROR(co_await space_.ChargeSplit());
  if (how != Allocation::kPunch) {
    CO_RETURN_IF_ERROR(co_await FillHoles(inode, BlocksOf(bytes)));
  }
  if (how != Allocation::kReserve) {
    CO_RETURN_IF_ERROR(co_await Erase(inode, bytes, how == Allocation::kZero));
  }
  if (!keep_size && bytes.end > inode.size_bytes()) {
    CO_RETURN_IF_ERROR(co_await Grow(inode, bytes.end));
  }
  writeback_.NoteModified(inode);
  co_return OkStatus();
}

Task<Status> FileWriter::Grow(CachedInode& inode, uint64_t size_bytes) {
  CO_RETURN_IF_ERROR(co_await ZeroTail(inode));
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));
  co_return metadata_.Perform(model::GrowOperation(inode.id, size_bytes), inode,
                              /*after_data=*/true);
}

Task<Status> FileWriter::Unmap(CachedInode& inode, Range blocks,
                               std::optional<uint64_t> size_bytes) {
  proto::Operation operation = model::UnmapOperation(inode.id, blocks);
  proto::Remap& remap = *operation.mutable_remap();
  if (size_bytes) remap.set_set_size_bytes(*size_bytes);
  if (model::IsOffline(inode.record)) {  // It is being emptied.
    remap.mutable_residence()->set_generation(
        inode.record.residence().generation() + 1);
  }
  if (!blocks.empty()) {
    CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  }
  inode.file().pages.Drop(blocks);
  co_return metadata_.Perform(std::move(operation), inode);
}

Task<Status> FileWriter::FillHoles(CachedInode& inode, Range blocks) {
  ExtentMap& extents = inode.file().extents;
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  RangeSet holes;
  for (const ExtentMap::Piece& piece : extents.Pieces(blocks)) {
    if (piece.kind == Kind::kHole) holes.Add(piece.file);
  }
  Space::Reservation reservation(space_);
  CO_RETURN_IF_ERROR(co_await reservation.GrowTo(holes.total()));
  for (const Range hole : holes.ranges()) {
    reservation.Commit(hole.length());
    for (model::Extent extent :
         space_.Allocate(hole, extents.HintFor(hole.begin))) {
      extent.unwritten = true;
      CO_RETURN_IF_ERROR(
          metadata_.Perform(model::MapOperation(inode.id, extent, 0), inode));
    }
  }
  co_return OkStatus();
}

Task<Status> FileWriter::Erase(CachedInode& inode, Range bytes,
                               bool keep_blocks) {
  const Range whole = WholeBlocksOf(bytes);
  const uint64_t head_end = std::min(bytes.end, whole.begin * kBlockBytes);
  const uint64_t tail_begin = std::max(head_end, whole.end * kBlockBytes);
  for (const Range edge :
       {Range{bytes.begin, head_end}, Range{tail_begin, bytes.end}}) {
    CO_RETURN_IF_ERROR(
        co_await ZeroPart(inode, edge.Intersect({0, inode.size_bytes()})));
  }
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));
  if (whole.empty()) co_return OkStatus();
  if (!keep_blocks) co_return co_await Unmap(inode, whole, std::nullopt);

  FileState& file = inode.file();
  file.pages.Drop(whole);
  for (const ExtentMap::Piece& piece : file.extents.Pieces(whole)) {
    if (piece.kind != Kind::kWritten) continue;
    CO_RETURN_IF_ERROR(metadata_.Perform(
        model::MapOperation(
            inode.id, {piece.file, piece.volume_block, true, piece.borrowed},
            0),
        inode));
    file.last_shrink = inode.last_change;
  }
  co_return OkStatus();
}

}  // namespace covey::mdc
