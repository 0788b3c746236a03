#include "mds/store/catalog.h"

#include <algorithm>
#include <cerrno>
#include <optional>
#include <random>
#include <string>
#include <utility>

#include "absl/strings/str_format.h"

namespace covey::mds::store {
namespace {

// Encodes one copy of a table as a chain through `blocks`.
void EncodeChain(std::string_view table, uint64_t stamp,
                 std::span<const uint64_t> blocks,
                 std::vector<BlockingVolume::Transfer>& out) {
  for (size_t i = 0; i < blocks.size(); i++) {
    const Block block = {.link = i + 1 < blocks.size() ? blocks[i + 1] : 0,
                         .payload = table.substr(0, kPayloadBytes)};
    table.remove_prefix(block.payload.size());
    out.push_back({blocks[i], Buffer::Uninitialized(kBlockBytes)});
    EncodeBlock({stamp, i}, block, out.back().data.span());
  }
  COVEY_CHECK(table.empty());
}

}  // namespace

uint64_t NewStamp() {
  std::random_device entropy;
  return std::uniform_int_distribution<uint64_t>()(entropy);
}

StatusOr<FileTable> Catalog::Load() {
  ASSIGN_OR_RETURN(const Root root, LoadRoot());
  generation_ = root.generation;
  // Both are read, so that neither is overwritten before it is replaced.
  StatusOr<FileTable> first = LoadCopy(root, root.table_starts[0]);
  StatusOr<FileTable> second = LoadCopy(root, root.table_starts[1]);
  RETURN_IF_ERROR(volume_.health());
  return first.ok() ? std::move(first) : std::move(second);
}

StatusOr<Root> Catalog::LoadRoot() {
  if (volume_.size_blocks() <= kRootBlocks.back()) {
    return Damaged("the volume is too short to hold its root");
  }
  std::optional<Root> newest;
  for (size_t copy = 0; copy < kRootBlocks.size(); copy++) {
    const Buffer block = Buffer::Uninitialized(kBlockBytes);
    RETURN_IF_ERROR(volume_.Read({{kRootBlocks[copy], block}}));
    const StatusOr<Root> root = ParseRoot(block.view(), volume_.size_blocks());
    if (ErrnoOf(root.status()) == ENOTSUP) return root.status();
    if (root.ok() && (!newest || root->generation > newest->generation)) {
      newest = *root;
      trusted_root_ = copy;
    }
  }
  if (!newest) return Damaged("neither copy of its root is intact");
  return *newest;
}

StatusOr<FileTable> Catalog::LoadCopy(const Root& root, uint64_t start) {
  const Buffer bytes = Buffer::Uninitialized(kBlockBytes);
  std::string encoded;
  RangeSet chain;
  uint64_t next = start;
  for (uint64_t i = 0; i < root.table_blocks; i++) {
    std::optional<Block> block;
    if (next < volume_.size_blocks()) {
      RETURN_IF_ERROR(volume_.Read({{next, bytes}}));
      block = ParseBlock({root.table_stamp, i}, bytes.view());
    }
    if (!block) {
      return Damaged(absl::StrFormat(
          "its file table fails its checksum at block %d of the volume", next));
    }
    encoded += block->payload;
    chain.Add({next, next + 1});
    next = block->link;
  }
  ASSIGN_OR_RETURN(FileTable table,
                   ParseFileTable(encoded, volume_.size_blocks()));
  const std::vector<Range> runs = chain.ranges();
  if (!std::ranges::all_of(
          runs, [&](Range run) { return table.owned.Contains(run); })) {
    return Damaged("it does not own its file table");
  }
  runs_.insert(runs_.end(), runs.begin(), runs.end());
  return table;
}

uint64_t Catalog::BlocksNeeded(uint64_t table_bytes) {
  return 2 * BlocksForPayload(table_bytes);
}

Status Catalog::Replace(std::string_view table, std::vector<Range> runs) {
  std::vector<uint64_t> blocks;
  for (const Range run : runs) {
    for (uint64_t block = run.begin; block < run.end; block++) {
      blocks.push_back(block);
    }
  }
  const uint64_t half = blocks.size() / 2;
  const Root root = {.generation = ++generation_,
                     .table_stamp = NewStamp(),
                     .table_blocks = half,
                     .table_starts = {blocks[0], blocks[half]}};
  std::vector<BlockingVolume::Transfer> copies;
  EncodeChain(table, root.table_stamp, std::span(blocks).first(half), copies);
  EncodeChain(table, root.table_stamp, std::span(blocks).last(half), copies);
  RETURN_IF_ERROR(volume_.WriteAndFlush(std::move(copies)));

  // One root at a time and the trusted one last, so a power cut always leaves
  // one whole. Both before returning, so losing one never rolls anything back.
  const Buffer encoded = EncodeRoot(root);
  for (const size_t copy : {1 - trusted_root_, trusted_root_}) {
    RETURN_IF_ERROR(volume_.WriteAndFlush({{kRootBlocks[copy], encoded}}));
  }
  runs_ = std::move(runs);
  return OkStatus();
}

}  // namespace covey::mds::store
