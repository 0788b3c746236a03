// The bytes that the store's layer of files puts on a volume (docs/store.md).
// These functions do no I/O, and the parsers accept any input.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/buffer.h"
#include "base/range_set.h"
#include "base/status.h"

namespace covey::mds::store {

// Every block that the layer writes is a header and a payload.
constexpr uint64_t kHeaderBytes = 32;
constexpr uint64_t kPayloadBytes = kBlockBytes - kHeaderBytes;

// Where the two copies of the root are.
constexpr std::array<uint64_t, 2> kRootBlocks = {0, 255};

// The number of blocks that hold `bytes` of payload.
constexpr uint64_t BlocksForPayload(uint64_t bytes) {
  return RoundUp(bytes, kPayloadBytes) / kPayloadBytes;
}

// Which block this is. The stamp is random, and new for each file and each file
// table, so nothing that was on the volume before can pass for it.
struct BlockId {
  uint64_t stamp = 0;
  uint64_t index = 0;
};

struct Block {
  // In a log, how many of its blocks were durable when this one was written.
  // In a file table, where on the volume the next block is.
  uint64_t link = 0;
  std::string_view payload;
};

// Fills `out`, which is one block long. Requires: the payload fits.
void EncodeBlock(BlockId id, Block block, std::span<char> out);
// None unless `bytes` are the block `id`, intact. The payload points into them.
std::optional<Block> ParseBlock(BlockId id, std::string_view bytes);

struct Root {
  uint64_t generation = 0;
  uint64_t table_stamp = 0;
  uint64_t table_blocks = 0;
  std::array<uint64_t, 2> table_starts = {};
};

Buffer EncodeRoot(const Root& root);
// Gives ENOTSUP for the root of a newer format.
StatusOr<Root> ParseRoot(std::string_view block, uint64_t volume_blocks);

// How long a file is. Its blocks need not be full.
struct Length {
  uint64_t blocks = 0;
  uint64_t bytes = 0;
};

struct FileRecord {
  uint64_t stamp = 0;
  std::vector<Range> runs;
  Length durable;
  bool growing = false;  // A log, which may go on beyond `durable`.
};

struct FileTable {
  RangeSet owned;
  std::map<std::string, FileRecord> files;
};

uint64_t TotalBlocks(std::span<const Range> runs);

std::string EncodeFileTable(const FileTable& table);
// In the result, the roots and all files lie in `owned` and do not overlap.
StatusOr<FileTable> ParseFileTable(std::string_view bytes,
                                   uint64_t volume_blocks);

// Finds how far a log goes on in `tail`, its blocks from `first` on. The log
// ends at the first block that is not intact. That is an error if a later block
// shows that it had been durable.
StatusOr<Length> ParseLogTail(BlockId first, std::string_view tail);

// The error for stored bytes that are not what was written.
Status Damaged(std::string_view what);

}  // namespace covey::mds::store
