#include "mdc/file_reader.h"

#include <algorithm>
#include <cerrno>

#include "base/byte_range.h"
#include "mdc/locked_file.h"

namespace covey::mdc {
namespace {

using Kind = ExtentMap::Piece::Kind;

constexpr uint64_t kReadAheadBlocks = BlocksFor(256 * kKiB);
// Enough to keep a disk busy. The kernel may ask for much more at once.
constexpr uint64_t kMaxReadingBlocks = BlocksFor(16 * kMiB);

uint64_t CountBlocks(const std::vector<PageCache::Segment>& segments) {
  uint64_t blocks = 0;
  for (const auto& segment : segments) blocks += segment.blocks.length();
  return blocks;
}

}  // namespace

Task<StatusOr<Buffer>> FileReader::Read(InodeId id, Range bytes,
                                        Options options) {
  if (options.update_atime) CO_RETURN_IF_ERROR(co_await UpdateAtime(id));
  CO_ASSIGN_OR_RETURN(const LockedFile locked,
                      co_await LockFile(cache_, id, SharedMutex::Mode::kShared,
                                        tokens::Read(kSize, kExtent)));
  CachedInode& inode = *locked.held;
  FileState& file = inode.file();
  bytes.end = std::min(bytes.end, inode.size_bytes());
  if (bytes.empty()) co_return Buffer();
  if (model::IsOffline(inode.record)) {
    if (!archive_) co_return NotRecalled(id);
    co_return co_await archive_(inode.record.residence().cookie(), bytes,
                                options.cancellation);
  }

  Range blocks = BlocksOf(bytes);
  const bool sequential =
      std::exchange(file.next_read_bytes, bytes.end) == bytes.begin;
  // The caller's access may be of a kind that allows no cache.
  std::optional<tokens::Hold> keep;
  if (options.keep && blocks.length() < kReadAheadBlocks &&
      CountBlocks(file.pages.Within(blocks)) < blocks.length()) {
    keep = inode.TryHold(tokens::Read(kPageClean));
  }
  if (keep && sequential) {
    blocks.end = std::min(blocks.begin + kReadAheadBlocks,
                          BlocksFor(inode.size_bytes()));
  }
  const uint64_t writes_ended = file.direct_writes_ended;
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  while (reading_blocks_ >= kMaxReadingBlocks) co_await read_ended_.Wait();
  reading_blocks_ += blocks.length();
  const StatusOr<Buffer> read = co_await ReadBlocks(inode, blocks);
  reading_blocks_ -= blocks.length();
  read_ended_.NotifyAll();
  CO_ASSIGN_OR_RETURN(const Buffer data, read);
  if (keep && file.direct_writes_begun == writes_ended) {
    file.pages.Fill(blocks.begin, data);
  }
  co_return data.Slice(bytes.begin % kBlockBytes, bytes.length());
}

Task<StatusOr<Buffer>> FileReader::ReadBlocks(CachedInode& inode,
                                              Range blocks) {
  CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, blocks));
  const FileState& file = inode.file();
  const Buffer data = Buffer::Uninitialized(blocks.length() * kBlockBytes);
  const auto part = [&](Range some) {
    return data.Slice((some.begin - blocks.begin) * kBlockBytes,
                      some.length() * kBlockBytes);
  };

  RangeSet cached;
  for (const PageCache::Segment& segment : file.pages.Within(blocks)) {
    std::ranges::copy(segment.bytes.view(), part(segment.blocks).data());
    cached.Add(segment.blocks);
  }
  std::vector<Future<Status>> reads;
  for (const Range gap : cached.Gaps(blocks)) {
    for (const ExtentMap::Piece& piece : file.extents.Pieces(gap)) {
      if (piece.kind == Kind::kWritten) {
        reads.push_back(
            disk_.Read(piece.volume_block * kBlockBytes, part(piece.file)));
      } else {
        std::ranges::fill(part(piece.file).span(), 0);
      }
    }
  }
  const uint64_t first_byte = blocks.begin * kBlockBytes;
  const uint64_t valid_bytes =
      std::clamp(inode.size_bytes(), first_byte, first_byte + data.size()) -
      first_byte;
  CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(reads)));
  std::ranges::fill(data.span().subspan(valid_bytes), 0);
  co_return data;
}

Task<StatusOr<uint64_t>> FileReader::Seek(InodeId id, uint64_t offset_bytes,
                                          bool data) {
  CO_ASSIGN_OR_RETURN(const LockedFile locked,
                      co_await LockFile(cache_, id, SharedMutex::Mode::kShared,
                                        tokens::Read(kSize, kExtent)));
  CachedInode& inode = *locked.held;
  const FileState& file = inode.file();
  const uint64_t size_bytes = inode.size_bytes();
  if (offset_bytes >= size_bytes) co_return PosixError(ENXIO);
  if (model::IsOffline(inode.record)) {
    if (!archive_) co_return NotRecalled(id);
    co_return data ? offset_bytes : size_bytes;
  }

  for (Range rest = BlocksOf({offset_bytes, size_bytes}); !rest.empty();) {
    CO_RETURN_IF_ERROR(
        co_await metadata_.LoadExtents(inode, {rest.begin, rest.begin + 1}));
    const ExtentMap::Piece piece = file.extents.FirstPiece(
        rest.Intersect(file.extents.KnownFrom(rest.begin)));
    const Range dirty = file.pages.dirty().Next(rest.begin);
    const bool is_dirty = dirty.Contains(rest.begin);
    if ((is_dirty || piece.kind == Kind::kWritten) == data) {
      co_return std::max(offset_bytes, rest.begin * kBlockBytes);
    }
    if (is_dirty) {
      rest.begin = dirty.end;
    } else {
      rest.begin = dirty.empty() ? piece.file.end
                                 : std::min(piece.file.end, dirty.begin);
    }
  }
  if (data) co_return PosixError(ENXIO);
  co_return size_bytes;
}

Task<Status> FileReader::UpdateAtime(InodeId id) {
  const auto due = [&](const CachedInode& inode) {
    return model::IsAtimeDue(inode.record, metadata_.Now());
  };
  // Under shared-write the times may be a little old, which is good enough.
  const InodePtr inode = cache_.Peek(id, {});
  if (inode && inode->owned().Has(kTimes) && !due(*inode)) co_return OkStatus();
  if (inode && !inode->owned().Has(kTimes)) {
    CO_ASSIGN_OR_RETURN(const Held held,
                        co_await cache_.Acquire(id, tokens::Read(kTimes),
                                                tokens::Write(kTimes)));
    if (!due(*held)) co_return OkStatus();
  }
  CO_ASSIGN_OR_RETURN(const Held held,
                      co_await cache_.Acquire(id, tokens::SharedWrite(kTimes),
                                              tokens::Write(kTimes)));
  writeback_.NoteRead(*held);
  co_return OkStatus();
}

}  // namespace covey::mdc
