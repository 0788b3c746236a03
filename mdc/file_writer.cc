#include "mdc/file_writer.h"

#include <algorithm>
#include <cerrno>
#include <set>

#include "base/byte_range.h"
#include "base/has.h"

namespace covey::mdc {
namespace {

using Kind = ExtentMap::Piece::Kind;

// The holes among `blocks` for which no space is set aside yet.
RangeSet Unreserved(const FileState& file, Range blocks) {
  RangeSet holes;
  for (const ExtentMap::Piece& piece : file.extents.PiecesToWrite(blocks)) {
    if (piece.kind != Kind::kHole) continue;
    for (const Range gap : file.delayed.Gaps(piece.file)) holes.Add(gap);
  }
  return holes;
}

}  // namespace

Task<Status> FileWriter::Write(InodeId id, uint64_t offset_bytes, Buffer data,
                               Where where) {
  co_await writeback_.Throttle();
  CO_ASSIGN_OR_RETURN(const LockedFile locked, co_await Lock(id));
  CachedInode& inode = *locked.held;
  const uint64_t size_bytes = inode.size_bytes();
  if (where == Where::kAtEnd) offset_bytes = size_bytes;
  if (where == Where::kWithinSize) {
    const uint64_t room = size_bytes - std::min(size_bytes, offset_bytes);
    data = data.Slice(0, std::min<uint64_t>(data.size(), room));
  }
  if (data.empty()) co_return OkStatus();
  if (offset_bytes > model::kMaxFileBytes - data.size()) {
    co_return PosixError(EFBIG);
  }

  const uint64_t end_bytes = offset_bytes + data.size();
  if (offset_bytes >= RoundUp(size_bytes, kBlockBytes)) {
    CO_RETURN_IF_ERROR(co_await ZeroTail(inode));
  }
  CO_RETURN_IF_ERROR(co_await Overlay(inode, offset_bytes, std::move(data),
                                      /*grow_to_bytes=*/end_bytes));
  writeback_.NoteModified(inode);
  co_return OkStatus();
}

Task<StatusOr<LockedFile>> FileWriter::Lock(InodeId id, bool to_empty) {
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  TokenSet needs = tokens::Write(kSize, kExtent, kTimes);
  if (const InodePtr inode = cache_.Peek(id, {});
      inode && model::IsOffline(inode->record)) {
    if (!to_empty) co_return NotRecalled(id);
    needs = needs | tokens::Write(kDmapi);
  }
  co_return co_await LockFile(cache_, id, SharedMutex::Mode::kExclusive, needs);
}

Task<Status> FileWriter::Overlay(CachedInode& inode, uint64_t offset_bytes,
                                 Buffer data, uint64_t grow_to_bytes) {
  FileState& file = inode.file();
  const Range blocks = BlocksOf({offset_bytes, offset_bytes + data.size()});
  const uint64_t failures = file.failures;
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  CO_ASSIGN_OR_RETURN(
      Buffer whole, co_await PadToBlocks(inode, offset_bytes, std::move(data)));
  if (Has(file.extents.Overlapping(blocks), true, &model::Extent::unwritten)) {
    CO_RETURN_IF_ERROR(co_await space_.ChargeSplit());
  }
  Space::Reservation reservation(space_);
  CO_RETURN_IF_ERROR(
      co_await reservation.GrowTo(Unreserved(file, blocks).total()));
  // What this was about to build on is gone.
  if (file.failures != failures) co_return PosixError(EIO);

  const RangeSet holes = Unreserved(file, blocks);
  reservation.Commit(holes.total());
  file.delayed.AddAll(holes);
  file.dirty_end_bytes = std::max(file.dirty_end_bytes, grow_to_bytes);
  writeback_.Accept(inode, blocks.begin, std::move(whole));
  co_return OkStatus();
}

Task<StatusOr<Buffer>> FileWriter::PadToBlocks(CachedInode& inode,
                                               uint64_t offset_bytes,
                                               Buffer data) {
  const Range bytes = {offset_bytes, offset_bytes + data.size()};
  const Range blocks = BlocksOf(bytes);
  if (data.size() == blocks.length() * kBlockBytes && data.aligned())
    co_return data;

  const Buffer whole = Buffer::Uninitialized(blocks.length() * kBlockBytes);
  for (const uint64_t block : std::set{blocks.begin, blocks.end - 1}) {
    if (block * kBlockBytes >= bytes.begin &&
        (block + 1) * kBlockBytes <= bytes.end)
      continue;
    CO_ASSIGN_OR_RETURN(const Buffer old,
                        co_await reader_.ReadBlocks(inode, {block, block + 1}));
    std::ranges::copy(old.view(),
                      whole.data() + ((block - blocks.begin) * kBlockBytes));
  }
  std::ranges::copy(data.view(), whole.data() + (bytes.begin % kBlockBytes));
  co_return whole;
}

Task<Status> FileWriter::ZeroPart(CachedInode& inode, Range bytes) {
  if (bytes.empty()) co_return OkStatus();
  const Range block = BlocksOf(bytes);
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, block));
  if (inode.file().extents.FirstPiece(block).kind != Kind::kWritten) {
    co_return OkStatus();
  }
  co_return co_await Overlay(inode, bytes.begin,
                             Buffer::Zeroed(bytes.length()));
}

Task<Status> FileWriter::ZeroTail(CachedInode& inode) {
  const uint64_t size_bytes = inode.size_bytes();
  return ZeroPart(inode, {size_bytes, RoundUp(size_bytes, kBlockBytes)});
}

}  // namespace covey::mdc
