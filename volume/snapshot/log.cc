#include "volume/snapshot/log.h"

#include <cerrno>

#include "base/refusal.h"
#include "disk/frame.h"

namespace covey::snapshot {
namespace {

using proto::RepositoryBlock;
using proto::RepositoryRoot;

constexpr uint32_t kVersion = 1;
constexpr std::string_view kRootMagic = "COVEYSNR";
constexpr std::string_view kBlockMagic = "COVEYSNL";
constexpr size_t kPartBytes = kBlockBytes - 64;
// It takes blocks this many at a time, so that reading it takes few requests.
constexpr uint64_t kStepBytes = 128 * kKiB;

}  // namespace

Task<StatusOr<std::vector<std::string>>> Log::Read() {
  std::vector<std::string> transactions;
  CO_ASSIGN_OR_RETURN(root_, co_await ReadRoot());
  if (root_.generation() == 0) co_return transactions;

  Tail at = tail_ = {root_.first_block(), root_.first_id()};
  std::string transaction;
  RangeSet seen;
  std::vector<Range> unfinished;
  Range window;
  Buffer data;
  while (true) {
    const Range bytes = BytesOfRun(at.block, 1);
    if (bytes.begin < kRoots.end || bytes.end > volume_.size_bytes() ||
        seen.Overlaps(bytes)) {
      co_return PosixError(EUCLEAN, "its log leads astray");
    }
    seen.Add(bytes);
    if (!window.Contains(bytes.begin)) {
      window = {bytes.begin,
                std::min(bytes.begin + kStepBytes, volume_.size_bytes())};
      data = Buffer::Uninitialized(window.length());
      CO_RETURN_IF_ERROR(co_await volume_.Read(window.begin, data));
    }
    RepositoryBlock block;
    const std::string_view stored =
        data.view().substr(bytes.begin - window.begin, kBlockBytes);
    if (!disk::ParseFrame(kBlockMagic, stored, block).ok() ||
        block.id() != at.id)
      break;
    transaction += block.part();
    unfinished.push_back(bytes);
    at = {block.next_block(), block.next_id(), at.blocks_before + 1};
    if (block.more()) continue;
    transactions.push_back(std::exchange(transaction, {}));
    for (const Range used : std::exchange(unfinished, {})) owned_.Add(used);
    tail_ = at;
  }
  if (tail_.blocks_before < root_.durable_blocks() || transactions.empty()) {
    co_return Refusal(EUCLEAN, "block %d of its log fails its checksum",
                      at.block);
  }
  owned_.Add(BytesOfRun(tail_.block, 1));
  co_return transactions;
}

// The last writer may have died between a write and its flush.
Task<Status> Log::TakeOver() {
  CO_RETURN_IF_ERROR(co_await volume_.Flush());
  root_.set_writer(random_.Next());
  root_.set_durable_blocks(tail_.blocks_before);
  co_return co_await WriteBothRoots();
}

// The root vouches only for earlier blocks, so one flush serves both.
Task<Status> Log::Append(std::string transaction) {
  Tail tail = tail_;
  RangeSet taken;
  auto writes = WriteBlocks(transaction, tail, taken);
  Status status = writes.status();
  if (writes.ok()) {
    root_.set_durable_blocks(tail_.blocks_before);
    writes->push_back(WriteRoot());
    status = co_await AwaitAll(*std::move(writes));
  }
  if (status.ok()) status = co_await volume_.Flush();
  if (status.ok()) tail_ = tail;
  // After a failure they stay owned: a reader may be led to them.
  co_return status;
}

Task<Status> Log::Replace(std::string transaction) {
  RangeSet taken;
  CO_ASSIGN_OR_RETURN(const uint64_t first_block, TakeBlock(taken));
  const Tail first = {first_block, random_.Next()};
  Tail tail = first;
  auto writes = WriteBlocks(transaction, tail, taken);
  Status status =
      writes.ok() ? co_await AwaitAll(*std::move(writes)) : writes.status();
  if (status.ok()) status = co_await volume_.Flush();
  if (!status.ok()) {
    GiveBack(taken);
    co_return status;
  }
  if (root_.writer() == 0) root_.set_writer(random_.Next());
  root_.set_first_block(first.block);
  root_.set_first_id(first.id);
  root_.set_durable_blocks(tail.blocks_before);
  CO_RETURN_IF_ERROR(co_await WriteBothRoots());
  tail_ = tail;
  RangeSet old = owned_;
  old.Remove(spare_);
  old.RemoveAll(taken);
  GiveBack(old);
  co_return OkStatus();
}

Task<Status> Log::CheckStillOurs() {
  StatusOr<RepositoryRoot> root;
  for (int reads = 0; reads < disk::kReadsToSettle; reads++) {
    root = co_await ReadRoot();
    if (ErrnoOf(root.status()) != EUCLEAN) break;
  }
  CO_RETURN_IF_ERROR(root.status());
  co_return root->writer() == root_.writer()
      ? OkStatus()
      : PosixError(ESTALE, "another node keeps the snapshots now");
}

Task<StatusOr<RepositoryRoot>> Log::ReadRoot() {
  const Buffer both = Buffer::Uninitialized(kRoots.length());
  CO_RETURN_IF_ERROR(co_await volume_.Read(kRoots.begin, both));
  RepositoryRoot latest;
  Status damage;
  for (size_t at = 0; at < both.size(); at += kBlockBytes) {
    RepositoryRoot root;
    const Status parsed =
        disk::ParseFrame(kRootMagic, both.view().substr(at, kBlockBytes), root);
    if (ErrnoOf(parsed) == EUCLEAN) damage = Annotate(parsed, "its root");
    if (parsed.ok() && root.stamp() == stamp_ &&
        root.generation() > latest.generation()) {
      latest = root;
    }
  }
  if (latest.generation() == 0) CO_RETURN_IF_ERROR(damage);
  if (latest.version() > kVersion) {
    co_return PosixError(EPROTONOSUPPORT,
                         "it is of a newer version; upgrade Covey");
  }
  co_return latest;
}

Future<Status> Log::WriteRoot() {
  root_.set_version(kVersion);
  root_.set_stamp(stamp_);
  root_.set_generation(root_.generation() + 1);
  return volume_.Write((root_.generation() % 2) * kBlockBytes,
                       {disk::PadToBlocks(disk::Frame(kRootMagic, root_))});
}

// Each fits in a sector, so neither can be torn.
Task<Status> Log::WriteBothRoots() {
  std::vector<Future<Status>> writes;
  writes.push_back(WriteRoot());
  writes.push_back(WriteRoot());
  CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(writes)));
  co_return co_await volume_.Flush();
}

StatusOr<std::vector<Future<Status>>> Log::WriteBlocks(
    std::string_view transaction, Tail& tail, RangeSet& taken) {
  std::vector<std::pair<uint64_t, std::vector<Buffer>>> runs;
  do {
    RepositoryBlock block;
    block.set_id(tail.id);
    block.set_part(std::string(transaction.substr(0, kPartBytes)));
    transaction.remove_prefix(block.part().size());
    block.set_more(!transaction.empty());
    ASSIGN_OR_RETURN(const uint64_t next_block, TakeBlock(taken));
    block.set_next_block(next_block);
    block.set_next_id(random_.Next());
    if (runs.empty() ||
        runs.back().first + runs.back().second.size() != tail.block ||
        runs.back().second.size() == BlocksFor(kStepBytes)) {
      runs.emplace_back().first = tail.block;
    }
    runs.back().second.push_back(
        disk::PadToBlocks(disk::Frame(kBlockMagic, block)));
    tail = {next_block, block.next_id(), tail.blocks_before + 1};
  } while (!transaction.empty());

  std::vector<Future<Status>> writes;
  for (auto& [first_block, parts] : runs) {
    writes.push_back(
        volume_.Write(first_block * kBlockBytes, std::move(parts)));
  }
  return writes;
}

StatusOr<uint64_t> Log::TakeBlock(RangeSet& taken) {
  if (spare_.empty()) {
    spare_ = free_.Next(0);
    if (spare_.empty()) return PosixError(ENOSPC, "it has no room for its log");
    spare_.end = std::min(spare_.end, spare_.begin + kStepBytes);
    free_.Remove(spare_);
    owned_.Add(spare_);
  }
  taken.Add({spare_.begin, spare_.begin + kBlockBytes});
  return std::exchange(spare_.begin, spare_.begin + kBlockBytes) / kBlockBytes;
}

void Log::GiveBack(const RangeSet& bytes) {
  for (const Range run : bytes.ranges()) {
    owned_.Remove(run);
    free_.Add(run);
  }
}

}  // namespace covey::snapshot
