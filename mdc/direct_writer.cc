#include "mdc/direct_writer.h"

#include <algorithm>
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "base/byte_range.h"
#include "base/has.h"
#include "model/remap.h"

namespace covey::mdc {
namespace {

using Piece = ExtentMap::Piece;
using Kind = Piece::Kind;

constexpr TokenSet kMap = tokens::Read(kSize, kExtent);
constexpr TokenSet kShareMap = tokens::SharedWrite(kSize, kExtent);

bool IsAligned(Range bytes, uint64_t unit_bytes) {
  return bytes.begin % unit_bytes == 0 && bytes.end % unit_bytes == 0;
}

bool AllWritten(const std::vector<Piece>& pieces) {
  return std::ranges::all_of(
      pieces, [](const Piece& piece) { return piece.kind == Kind::kWritten; });
}

// A part of a block, the file's last included, cannot be filled while others
// write. So a size that others have raised since is a whole number of blocks.
bool CanFill(const CachedInode& inode, Range bytes) {
  return !inode.dirty() && IsAligned(bytes, kBlockBytes) &&
         (bytes.end <= inode.size_bytes() ||
          inode.size_bytes() % kBlockBytes == 0);
}

}  // namespace

Task<StatusOr<bool>> DirectWriter::Write(InodeId id, Access access,
                                         uint64_t offset_bytes, Buffer data) {
  if (offset_bytes > model::kMaxFileBytes - data.size()) {
    co_return PosixError(EFBIG);
  }
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  CO_ASSIGN_OR_RETURN(const Outcome outcome,
                      co_await WriteUncached(id, access, offset_bytes, data));
  const bool done = outcome == Outcome::kDone;
  if (done || access != Access::kExclusive) co_return done;

  const InodePtr inode = cache_.Peek(id, {});
  if (!inode) co_return link_.status();
  const uint64_t failures = inode->file().failures;
  CO_RETURN_IF_ERROR(co_await writer_.Write(id, offset_bytes, std::move(data)));
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(*inode));
  if (inode->file().failures != failures) co_return PosixError(EIO);
  co_return true;
}

Task<Status> DirectWriter::Refill(CachedInode& inode, uint64_t first_block,
                                  Buffer data) {
  const Range blocks = {first_block, first_block + BlocksFor(data.size())};
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  CO_ASSIGN_OR_RETURN(
      const auto added,
      co_await WritePieces(inode, inode.file().extents.PiecesToWrite(blocks),
                           first_block * kBlockBytes, data));
  for (const model::Extent& extent : added) {
    CO_RETURN_IF_ERROR(metadata_.Perform(
        model::MapOperation(inode.id, extent, 0), inode, /*after_data=*/true));
  }
  co_return OkStatus();
}

Task<StatusOr<DirectWriter::Outcome>> DirectWriter::WriteUncached(
    InodeId id, Access access, uint64_t offset_bytes, const Buffer& data) {
  const Range bytes = {offset_bytes, offset_bytes + data.size()};
  if (!IsAligned(bytes, disk_.sector_bytes()) || !data.aligned()) {
    co_return Outcome::kNeedsCache;
  }
  // Reading the map would end the claims of all who are filling the file.
  const InodePtr inode = cache_.Peek(id, {});
  if (inode && model::IsOffline(inode->record)) co_return NotRecalled(id);
  if (!inode || !inode->file().filling || access != Access::kShared ||
      !IsAligned(bytes, kBlockBytes)) {
    const auto outcome =
        co_await WriteByMap(id, access, offset_bytes, data, /*fill=*/false);
    if (!outcome.ok() || *outcome != Outcome::kNeedsClaim) co_return outcome;
  }
  const auto outcome = co_await WriteByClaim(id, offset_bytes, data);
  if (!outcome.ok() || *outcome != Outcome::kUnclaimed) co_return outcome;
  co_return co_await WriteByMap(id, access, offset_bytes, data, /*fill=*/true);
}

Task<StatusOr<DirectWriter::Outcome>> DirectWriter::WriteByMap(
    InodeId id, Access access, uint64_t offset_bytes, const Buffer& data,
    bool fill) {
  CO_ASSIGN_OR_RETURN(LockedFile locked,
                      co_await LockFile(cache_, id, SharedMutex::Mode::kShared,
                                        kMap | tokens::SharedWrite(kTimes)));
  const InodePtr inode = locked.held.inode;
  FileState& file = inode->file();
  const Range bytes = {offset_bytes, offset_bytes + data.size()};
  const Range blocks = BlocksOf(bytes);
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(*inode, blocks));
  if (file.pages.dirty().Overlaps(blocks)) co_return Outcome::kNeedsCache;

  const std::vector<Piece> pieces = file.extents.PiecesToWrite(blocks);
  const bool overwrite = bytes.end <= inode->size_bytes() && AllWritten(pieces);
  file.filling = false;
  // A node that is alone does better to allocate by itself.
  if (!overwrite && (access == Access::kExclusive || inode->alone ||
                     !CanFill(*inode, bytes))) {
    co_return Outcome::kNeedsCache;
  }
  if (!overwrite && !fill) co_return Outcome::kNeedsClaim;

  writeback_.NoteModified(*inode);
  locked.held.hold.Keep(tokens::Read(kExist) | kMap);
  file.direct_writes_begun++;
  file.pages.Drop(blocks);
  const auto added = co_await WritePieces(*inode, pieces, offset_bytes, data);
  Status status = added.status();
  if (status.ok() && !overwrite) {
    locked.held.hold.Keep(tokens::Read(kExist));
    status = co_await MapShared(*inode, *added);
  }
  file.direct_writes_ended++;
  CO_RETURN_IF_ERROR(status);
  co_return Outcome::kDone;
}

Task<StatusOr<DirectWriter::Outcome>> DirectWriter::WriteByClaim(
    InodeId id, uint64_t offset_bytes, const Buffer& data) {
  CO_ASSIGN_OR_RETURN(
      LockedFile locked,
      co_await LockFile(cache_, id, SharedMutex::Mode::kShared,
                        kShareMap | tokens::SharedWrite(kTimes)));
  CachedInode& inode = *locked.held;
  FileState& file = inode.file();
  const Range bytes = {offset_bytes, offset_bytes + data.size()};
  const Range blocks = BlocksOf(bytes);
  if (!CanFill(inode, bytes)) co_return Outcome::kNeedsCache;
  while (file.being_filled.Overlaps(blocks)) co_await file.fill_ended.Wait();
  file.being_filled.Add(blocks);
  const absl::Cleanup end_fill = [&file, blocks] {
    file.being_filled.Remove(blocks);
    file.fill_ended.NotifyAll();
  };

  const bool was_known = file.extents.FirstUnknown(blocks).empty();
  const bool has_whole_map = inode.owned().Covers(tokens::Write(kExtent));
  if (has_whole_map) {
    // As in writeback: old contents must not show a part of the new.
    CO_RETURN_IF_ERROR(co_await log_.MakeDurable(file.last_shrink));
    CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  } else {
    CO_ASSIGN_OR_RETURN(const bool claimed,
                        co_await metadata_.ClaimExtents(inode, blocks));
    if (!claimed) co_return Outcome::kUnclaimed;
  }
  const std::vector<Piece> pieces = file.extents.PiecesToWrite(blocks);
  file.filling = !AllWritten(pieces) || (was_known && !has_whole_map);

  writeback_.NoteModified(inode);
  locked.held.hold.Keep(tokens::Read(kExist) | kShareMap);
  file.direct_writes_begun++;
  file.pages.Drop(blocks);
  const auto added = co_await WritePieces(inode, pieces, offset_bytes, data);
  file.direct_writes_ended++;
  CO_RETURN_IF_ERROR(added.status());
  for (const model::Extent& extent : *added) {
    CO_RETURN_IF_ERROR(metadata_.Perform(
        model::MapOperation(id, extent, extent.file.end * kBlockBytes), inode,
        /*after_data=*/true));
  }
  co_return Outcome::kDone;
}

Task<StatusOr<std::vector<model::Extent>>> DirectWriter::WritePieces(
    CachedInode& inode, const std::vector<Piece>& pieces, uint64_t offset_bytes,
    const Buffer& data) {
  if (Has(pieces, Kind::kUnwritten, &Piece::kind)) {
    CO_RETURN_IF_ERROR(co_await space_.ChargeSplit());
  }
  Space::Reservation reservation(space_);
  uint64_t hole_blocks = 0;
  for (const Piece& piece : pieces) {
    if (piece.kind == Kind::kHole) hole_blocks += piece.file.length();
  }
  CO_RETURN_IF_ERROR(co_await reservation.GrowTo(hole_blocks));
  reservation.Commit(hole_blocks);

  std::vector<model::Extent> added;
  std::vector<Future<Status>> writes;
  const std::vector<Piece> placed = space_.Place(inode.file().extents, pieces);
  for (const Piece& piece : placed) {
    if (piece.kind != Kind::kWritten)
      added.push_back({piece.file, piece.volume_block});
    const uint64_t first_byte = piece.file.begin * kBlockBytes;
    const Range part =
        Range{first_byte, piece.file.end * kBlockBytes}.Intersect(
            {offset_bytes, offset_bytes + data.size()});
    writes.push_back(disk_.Write(
        (piece.volume_block * kBlockBytes) + (part.begin - first_byte),
        {PartOf(data, offset_bytes, part)}));
  }
  const Status written = co_await AwaitAll(std::move(writes));
  inode.file().last_write = disk_.written();
  if (written.ok()) co_return added;
  space_.Unplace(placed);
  co_return written;
}

Task<Status> DirectWriter::MapShared(
    CachedInode& inode, const std::vector<model::Extent>& extents) {
  CO_RETURN_IF_ERROR(co_await disk_.Flush());
  CO_RETURN_IF_ERROR(co_await log_.WaitUntilSent(inode.last_change));
  proto::Call call;
  proto::Call::MapShared& request = *call.mutable_map_shared();
  request.set_inode(inode.id);
  request.set_lent(InodeCache::Lend(inode, kMap).bits());
  for (const model::Extent& extent : extents) {
    *request.add_extents() = model::ToProto(extent);
  }
  Future<StatusOr<proto::Reply>> reply = link_.Call(std::move(call));
  inode.Advance();
  const Status status = (co_await reply).status();
  inode.EndLoan();
  co_return status;
}

}  // namespace covey::mdc
