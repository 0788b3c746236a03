#include "mds/store/layout.h"

#include <zlib.h>

#include <algorithm>
#include <bit>
#include <cerrno>
#include <climits>
#include <cstring>

#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/refusal.h"
#include "proto/store.pb.h"

namespace covey::mds::store {
namespace {

constexpr uint32_t kVersion = 1;
constexpr BlockId kRootId = {.stamp = 0x4f54535945564f43};  // "COVEYSTO".

struct Header {
  uint32_t checksum;  // Of the rest of the block.
  uint32_t payload_bytes;
  uint64_t stamp;
  uint64_t index;
  uint64_t link;
};
static_assert(sizeof(Header) == kHeaderBytes);
static_assert(std::endian::native == std::endian::little);

using StoredRuns = google::protobuf::RepeatedField<uint64_t>;

uint32_t Checksum(const char* block) {
  constexpr size_t kSkipped = sizeof(Header::checksum);
  return crc32(0, reinterpret_cast<const Bytef*>(block) + kSkipped,
               kBlockBytes - kSkipped);
}

bool ParseMessage(std::string_view bytes, google::protobuf::MessageLite& out) {
  return bytes.size() <= INT_MAX &&
         out.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

void EncodeRuns(const std::vector<Range>& runs, StoredRuns& out) {
  for (const Range run : runs) {
    out.Add(run.begin);
    out.Add(run.length());
  }
}

// Parses runs, and takes each out of `available`, where it must be.
std::optional<std::vector<Range>> ClaimRuns(const StoredRuns& stored,
                                            RangeSet& available) {
  if (stored.size() % 2 != 0) return std::nullopt;
  std::vector<Range> runs;
  for (int i = 0; i < stored.size(); i += 2) {
    const Range run = {stored[i], stored[i] + stored[i + 1]};
    if (run.empty() || !available.Contains(run)) return std::nullopt;
    available.Remove(run);
    runs.push_back(run);
  }
  return runs;
}

std::optional<FileRecord> ParseFile(const proto::StoreFile& stored,
                                    RangeSet& available) {
  auto runs = ClaimRuns(stored.runs(), available);
  if (!runs || stored.blocks() > TotalBlocks(*runs) ||
      stored.size_bytes() > stored.blocks() * kPayloadBytes) {
    return std::nullopt;
  }
  return FileRecord{.stamp = stored.stamp(),
                    .runs = *std::move(runs),
                    .durable = {stored.blocks(), stored.size_bytes()},
                    .growing = stored.growing()};
}

}  // namespace

void EncodeBlock(BlockId id, Block block, std::span<char> out) {
  COVEY_CHECK(block.payload.size() <= kPayloadBytes &&
              out.size() == kBlockBytes);
  const Header header = {0, static_cast<uint32_t>(block.payload.size()),
                         id.stamp, id.index, block.link};
  std::memcpy(out.data(), &header, sizeof(header));
  std::fill(std::ranges::copy(block.payload, out.begin() + kHeaderBytes).out,
            out.end(), 0);
  const uint32_t checksum = Checksum(out.data());
  std::memcpy(out.data(), &checksum, sizeof(checksum));
}

std::optional<Block> ParseBlock(BlockId id, std::string_view bytes) {
  if (bytes.size() != kBlockBytes) return std::nullopt;
  Header header{};
  std::memcpy(&header, bytes.data(), sizeof(header));
  if (header.stamp != id.stamp || header.index != id.index ||
      header.payload_bytes > kPayloadBytes ||
      header.checksum != Checksum(bytes.data())) {
    return std::nullopt;
  }
  return Block{header.link, bytes.substr(kHeaderBytes, header.payload_bytes)};
}

Buffer EncodeRoot(const Root& root) {
  proto::StoreRoot stored;
  stored.set_version(kVersion);
  stored.set_generation(root.generation);
  stored.set_table_stamp(root.table_stamp);
  stored.set_table_blocks(root.table_blocks);
  for (const uint64_t start : root.table_starts) stored.add_table_starts(start);
  Buffer block = Buffer::Uninitialized(kBlockBytes);
  EncodeBlock(kRootId, {.payload = stored.SerializeAsString()}, block.span());
  return block;
}

StatusOr<Root> ParseRoot(std::string_view block, uint64_t volume_blocks) {
  const std::optional<Block> parsed = ParseBlock(kRootId, block);
  proto::StoreRoot stored;
  if (!parsed || !ParseMessage(parsed->payload, stored)) {
    return Damaged("its root fails its checksum");
  }
  if (stored.version() > kVersion) {
    return Refusal(ENOTSUP,
                   "the metadata store has format %d, and this "
                   "Covey reads up to %d; upgrade Covey",
                   stored.version(), kVersion);
  }
  if (stored.table_starts_size() != 2 || stored.table_blocks() == 0 ||
      stored.table_blocks() > volume_blocks) {
    return Damaged("its root names no file table");
  }
  if (std::ranges::max(stored.table_starts()) >= volume_blocks) {
    return Damaged("its root puts the file table outside the volume");
  }
  return Root{.generation = stored.generation(),
              .table_stamp = stored.table_stamp(),
              .table_blocks = stored.table_blocks(),
              .table_starts = {stored.table_starts(0), stored.table_starts(1)}};
}

uint64_t TotalBlocks(std::span<const Range> runs) {
  uint64_t total = 0;
  for (const Range run : runs) total += run.length();
  return total;
}

std::string EncodeFileTable(const FileTable& table) {
  proto::StoreTable stored;
  EncodeRuns(table.owned.ranges(), *stored.mutable_owned_runs());
  for (const auto& [name, file] : table.files) {
    proto::StoreFile& out = *stored.add_files();
    out.set_name(name);
    out.set_stamp(file.stamp);
    EncodeRuns(file.runs, *out.mutable_runs());
    out.set_blocks(file.durable.blocks);
    out.set_size_bytes(file.durable.bytes);
    out.set_growing(file.growing);
  }
  return stored.SerializeAsString();
}

StatusOr<FileTable> ParseFileTable(std::string_view bytes,
                                   uint64_t volume_blocks) {
  proto::StoreTable stored;
  if (!ParseMessage(bytes, stored)) {
    return Damaged("its file table cannot be decoded");
  }
  RangeSet volume;
  volume.Add({0, volume_blocks});
  const auto owned = ClaimRuns(stored.owned_runs(), volume);
  if (!owned) return Damaged("it claims blocks that the volume does not have");

  FileTable table;
  for (const Range run : *owned) table.owned.Add(run);
  RangeSet available = table.owned;
  for (const uint64_t root : kRootBlocks) {
    if (!available.Contains({root, root + 1})) {
      return Damaged("it does not own its root");
    }
    available.Remove({root, root + 1});
  }
  for (const proto::StoreFile& entry : stored.files()) {
    std::optional<FileRecord> file = ParseFile(entry, available);
    if (!file || !table.files.emplace(entry.name(), *std::move(file)).second) {
      return Damaged("its file table has an impossible entry for " +
                     Printable(entry.name()));
    }
  }
  return table;
}

StatusOr<Length> ParseLogTail(BlockId first, std::string_view tail) {
  Length found;
  for (uint64_t i = 0; i < tail.size() / kBlockBytes; i++) {
    const std::optional<Block> block =
        ParseBlock({first.stamp, first.index + i},
                   tail.substr(i * kBlockBytes, kBlockBytes));
    if (!block) continue;
    if (i == found.blocks) {
      found = {found.blocks + 1, found.bytes + block->payload.size()};
    } else if (block->link > first.index + found.blocks) {
      return Damaged(absl::StrFormat("block %d of its log fails its checksum",
                                     first.index + found.blocks));
    }
  }
  return found;
}

Status Damaged(std::string_view what) {
  return absl::DataLossError("the metadata store is damaged: " +
                             std::string(what));
}

}  // namespace covey::mds::store
