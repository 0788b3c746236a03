#include "mds/store/file_layer.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "absl/strings/str_format.h"
#include "base/refusal.h"

namespace covey::mds::store {
namespace {

using Transfers = std::vector<BlockingVolume::Transfer>;

// A log's blocks must be in the file table before it uses them, so it is given
// this many at a time.
constexpr uint64_t kLogStepBlocks = BlocksFor(kMiB);
// A plain file is written out in pieces of this size.
constexpr uint64_t kWriteBehindBytes = BlocksFor(kMiB) * kPayloadBytes;
// A plain file that grows by little, as the manifest does, doubles its blocks,
// by up to this many. It then has few runs, and takes few requests to read.
constexpr uint64_t kMaxPlainStepBlocks = BlocksFor(256 * kKiB);
// Deleted files wait for some other commit while they hold less than this.
constexpr uint64_t kWorthACommitBlocks = BlocksFor(512 * kKiB);

// Where on the volume the `blocks` of a file with these `runs` are.
std::vector<Range> Locate(const std::vector<Range>& runs, Range blocks) {
  std::vector<Range> found;
  uint64_t first = 0;
  for (const Range run : runs) {
    if (first >= blocks.end) break;
    const Range part = blocks.Intersect({first, first + run.length()});
    if (!part.empty()) {
      found.push_back(
          {run.begin + (part.begin - first), run.begin + (part.end - first)});
    }
    first += run.length();
  }
  return found;
}

// Spreads `data` over `runs`.
Transfers Spread(const Buffer& data, const std::vector<Range>& runs) {
  Transfers transfers;
  uint64_t offset_bytes = 0;
  for (const Range run : runs) {
    const uint64_t length_bytes = run.length() * kBlockBytes;
    transfers.push_back({run.begin, data.Slice(offset_bytes, length_bytes)});
    offset_bytes += length_bytes;
  }
  return transfers;
}

Status NoSuchFile(const std::string& name) {
  return PosixError(ENOENT, "the metadata store has no file " + name);
}

}  // namespace

struct FileLayer::File {
  std::mutex writing;  // Held while blocks of the file are being written.
  Length written;      // Guarded by `writing`.

  // The layer's `mutex_` guards the rest.
  FileRecord record;
  std::string unwritten;
  bool deleted = false;
};

// What one commit writes, and what becomes of blocks once it is durable.
struct FileLayer::Snapshot {
  std::string table;
  std::vector<Range> table_runs;
  std::vector<Range> dropped;
  std::vector<Range> surplus;
};

Status FileLayer::StartEmpty() {
  if (volume_.size_blocks() < OwnedSpace::kInitialBlocks) {
    return Refusal(ENOSPC,
                   "the metadata store needs a volume of at least "
                   "%d MiB; use a larger disk",
                   OwnedSpace::kInitialBlocks * kBlockBytes / kMiB);
  }
  space_.Own({0, OwnedSpace::kInitialBlocks});
  for (const uint64_t root : kRootBlocks) space_.Use({root, root + 1});
  return OkStatus();
}

Status FileLayer::Load() {
  ASSIGN_OR_RETURN(FileTable table, catalog_.Load());
  for (const Range run : table.owned.ranges()) space_.Own(run);
  for (const uint64_t root : kRootBlocks) space_.Use({root, root + 1});
  for (const Range run : catalog_.runs()) space_.Use(run);
  for (auto& [name, record] : table.files) {
    if (record.growing) RETURN_IF_ERROR(RecoverLog(record));
    for (const Range run : record.runs) space_.Use(run);
    const auto file = std::make_shared<File>();
    file->record = std::move(record);
    StopGrowing(*file);
    files_.emplace(name, file);
  }
  return OkStatus();
}

Status FileLayer::RecoverLog(FileRecord& log) {
  const Range blocks = {log.durable.blocks, TotalBlocks(log.runs)};
  if (blocks.empty()) return OkStatus();
  const Buffer tail = Buffer::Uninitialized(blocks.length() * kBlockBytes);
  RETURN_IF_ERROR(volume_.Read(Spread(tail, Locate(log.runs, blocks))));
  ASSIGN_OR_RETURN(const Length more,
                   ParseLogTail({log.stamp, blocks.begin}, tail.view()));
  log.durable.blocks += more.blocks;
  log.durable.bytes += more.bytes;
  return OkStatus();
}

void FileLayer::DeferCommits() {
  const std::scoped_lock lock(mutex_);
  deferring_ = true;
}

Status FileLayer::Checkpoint() {
  Handle log;
  {
    const std::scoped_lock lock(mutex_);
    deferring_ = false;
    if (!logs_.empty()) log = logs_.back();
  }
  // No Sync may use the new blocks before the table on the volume has them.
  std::unique_lock<std::mutex> writing;
  if (log) {
    writing = std::unique_lock(log->writing);
    const std::scoped_lock lock(mutex_);
    if (log->record.growing && log->record.runs.empty()) {
      // There may be more room by the time that the log needs it.
      Allocate(log->record, 1).IgnoreError();
    }
  }
  const std::scoped_lock committing(commit_mutex_);
  return CommitOnce();  // What it frees can wait to be given back.
}

Status FileLayer::CommitUnlessDeferred() {
  {
    const std::scoped_lock lock(mutex_);
    if (deferring_) return volume_.health();
  }
  return Commit();
}

Status FileLayer::Commit() {
  const std::scoped_lock committing(commit_mutex_);
  RETURN_IF_ERROR(CommitOnce());
  {
    const std::scoped_lock lock(mutex_);
    if (!space_.HasSurplus()) return OkStatus();
  }
  return CommitOnce();  // Gives back what the first one freed.
}

Status FileLayer::CommitOnce() {
  ASSIGN_OR_RETURN(Snapshot snapshot, TakeSnapshot());
  const std::vector<Range> old_table = catalog_.runs();
  RETURN_IF_ERROR(
      catalog_.Replace(snapshot.table, std::move(snapshot.table_runs)));
  const std::scoped_lock lock(mutex_);
  space_.Free(old_table);
  space_.Free(snapshot.dropped);
  space_.GiveBack(snapshot.surplus);
  return OkStatus();
}

StatusOr<FileLayer::Snapshot> FileLayer::TakeSnapshot() {
  const std::scoped_lock lock(mutex_);
  Snapshot snapshot = {.dropped = std::exchange(dropped_, {}),
                       .surplus = space_.DisownSurplus()};
  FileTable table;
  for (const auto& [name, file] : files_) table.files[name] = file->record;
  // Finding room for the table can change what is owned, and so the table.
  while (true) {
    table.owned = space_.owned();
    snapshot.table = EncodeFileTable(table);
    const uint64_t needed = Catalog::BlocksNeeded(snapshot.table.size());
    const uint64_t found = TotalBlocks(snapshot.table_runs);
    if (found >= needed) return snapshot;
    const auto runs = space_.Allocate(needed - found);
    if (!runs.ok()) return volume_.Fail(runs.status());
    std::ranges::copy(*runs, std::back_inserter(snapshot.table_runs));
  }
}

std::vector<std::string> FileLayer::Names() const {
  const std::scoped_lock lock(mutex_);
  std::vector<std::string> names;
  names.reserve(files_.size());
  for (const auto& [name, file] : files_) names.push_back(name);
  return names;
}

FileLayer::Handle FileLayer::Find(const std::string& name) const {
  const std::scoped_lock lock(mutex_);
  const auto found = files_.find(name);
  return found == files_.end() ? nullptr : found->second;
}

FileLayer::Handle FileLayer::Create(const std::string& name, Kind kind) {
  auto file = std::make_shared<File>();
  file->record = {.stamp = NewStamp(), .growing = kind == Kind::kLog};
  const std::scoped_lock lock(mutex_);
  Rebind(name, file);
  if (kind == Kind::kLog) logs_.push_back(file);
  return file;
}

Status FileLayer::Rename(const std::string& from, const std::string& to) {
  {
    const std::scoped_lock lock(mutex_);
    auto entry = files_.extract(from);
    if (!entry) return NoSuchFile(from);
    Rebind(to, std::move(entry.mapped()));
  }
  return CommitUnlessDeferred();
}

Status FileLayer::Delete(const std::string& name) {
  const Handle file = Find(name);
  if (!file) return NoSuchFile(name);
  {
    // A write in flight must not land on blocks that have been reused.
    const std::scoped_lock writing(file->writing);
    const std::scoped_lock lock(mutex_);
    Rebind(name, nullptr);
    if (TotalBlocks(dropped_) < kWorthACommitBlocks) return volume_.health();
  }
  return CommitUnlessDeferred();
}

void FileLayer::Rebind(const std::string& name, Handle file) {
  if (const auto old = files_.extract(name)) {
    old.mapped()->deleted = true;
    old.mapped()->record.durable = {};
    StopGrowing(*old.mapped());
  }
  if (file) files_.emplace(name, std::move(file));
}

void FileLayer::StopGrowing(File& file) {
  FileRecord& record = file.record;
  record.growing = false;
  std::erase_if(logs_, [&](const Handle& log) { return log.get() == &file; });
  std::ranges::copy(Locate(record.runs, {record.durable.blocks, UINT64_MAX}),
                    std::back_inserter(dropped_));
  record.runs = Locate(record.runs, {0, record.durable.blocks});
}

Status FileLayer::Append(File& file, std::string_view bytes) {
  {
    const std::scoped_lock lock(mutex_);
    file.unwritten += bytes;
    if (file.record.growing || file.unwritten.size() < kWriteBehindBytes) {
      return OkStatus();
    }
  }
  const std::scoped_lock writing(file.writing);
  std::string whole_blocks;
  {
    const std::scoped_lock lock(mutex_);
    whole_blocks = std::exchange(file.unwritten, {});
    if (file.deleted) return OkStatus();
    const uint64_t cut = RoundDown(whole_blocks.size(), kPayloadBytes);
    file.unwritten = whole_blocks.substr(cut);
    whole_blocks.resize(cut);
  }
  ASSIGN_OR_RETURN(Transfers transfers, Place(file, whole_blocks));
  return volume_.Write(std::move(transfers));
}

Status FileLayer::Sync(File& file) {
  std::vector<Handle> earlier;
  {
    const std::scoped_lock lock(mutex_);
    if (file.record.growing) {
      earlier.assign(logs_.begin(),
                     std::ranges::find(logs_, &file, &Handle::get));
    }
  }
  // Or a crash could keep later batches and lose earlier ones.
  for (const Handle& log : earlier) RETURN_IF_ERROR(SyncOne(*log));
  return SyncOne(file);
}

Status FileLayer::SyncOne(File& file) {
  const std::scoped_lock writing(file.writing);
  std::string bytes;
  bool is_log = false;
  {
    const std::scoped_lock lock(mutex_);
    is_log = file.record.growing;
    bytes = std::exchange(file.unwritten, {});
    const bool clean =
        bytes.empty() && file.written.blocks == file.record.durable.blocks;
    if (clean || file.deleted) return volume_.health();
  }
  ASSIGN_OR_RETURN(Transfers transfers, Place(file, bytes));
  // A commit flushes before it writes a root, which will do for a plain file.
  RETURN_IF_ERROR(is_log ? volume_.WriteAndFlush(std::move(transfers))
                         : volume_.Write(std::move(transfers)));
  {
    const std::scoped_lock lock(mutex_);
    file.record.durable = file.written;
  }
  return is_log ? OkStatus() : CommitUnlessDeferred();
}

Status FileLayer::Close(File& file) {
  RETURN_IF_ERROR(Sync(file));
  {
    const std::scoped_lock writing(file.writing);
    const std::scoped_lock lock(mutex_);
    const bool is_log = file.record.growing;
    StopGrowing(file);
    if (!is_log) return OkStatus();
  }
  return CommitUnlessDeferred();
}

// Appended bytes always start a new block, so no write can tear earlier ones.
StatusOr<Transfers> FileLayer::Place(File& file, std::string_view bytes) {
  const Range blocks = {file.written.blocks,
                        file.written.blocks + BlocksForPayload(bytes.size())};
  if (blocks.empty()) return Transfers();
  RETURN_IF_ERROR(Extend(file, blocks.end));
  file.written = {blocks.end, file.written.bytes + bytes.size()};

  std::unique_lock lock(mutex_);
  const std::vector<Range> runs = Locate(file.record.runs, blocks);
  const uint64_t durable_blocks = file.record.durable.blocks;
  lock.unlock();

  const Buffer data = Buffer::Uninitialized(blocks.length() * kBlockBytes);
  for (uint64_t i = 0; i < blocks.length(); i++) {
    EncodeBlock(
        {file.record.stamp, blocks.begin + i},
        {durable_blocks, bytes.substr(i * kPayloadBytes, kPayloadBytes)},
        data.span().subspan(i * kBlockBytes, kBlockBytes));
  }
  return Spread(data, runs);
}

Status FileLayer::Extend(File& file, uint64_t blocks) {
  {
    const std::scoped_lock lock(mutex_);
    FileRecord& record = file.record;
    if (TotalBlocks(record.runs) >= blocks) return OkStatus();
    const Status allocated = Allocate(record, blocks);
    if (!allocated.ok()) return volume_.Fail(allocated);
    if (!record.growing) return OkStatus();
  }
  return Commit();
}

Status FileLayer::Allocate(FileRecord& record, uint64_t blocks) {
  const uint64_t has = TotalBlocks(record.runs);
  blocks = record.growing
               ? RoundUp(blocks, kLogStepBlocks)
               : std::max(blocks, has + std::min(has, kMaxPlainStepBlocks));
  ASSIGN_OR_RETURN(const std::vector<Range> runs,
                   space_.Allocate(blocks - has));
  for (const Range run : runs) {
    if (!record.runs.empty() && record.runs.back().end == run.begin) {
      record.runs.back().end = run.end;
    } else {
      record.runs.push_back(run);
    }
  }
  return OkStatus();
}

Length FileLayer::LengthOf(const File& file) const {
  const std::scoped_lock lock(mutex_);
  return file.record.durable;
}

StatusOr<std::string> FileLayer::Read(const File& file, Range blocks) {
  std::unique_lock lock(mutex_);
  if (blocks.end > file.record.durable.blocks) {
    return Damaged("a file is shorter than its contents say");
  }
  const std::vector<Range> runs = Locate(file.record.runs, blocks);
  lock.unlock();

  const Buffer data = Buffer::Uninitialized(blocks.length() * kBlockBytes);
  RETURN_IF_ERROR(volume_.Read(Spread(data, runs)));
  std::string bytes;
  bytes.reserve(blocks.length() * kPayloadBytes);
  for (uint64_t i = 0; i < blocks.length(); i++) {
    const auto block =
        ParseBlock({file.record.stamp, blocks.begin + i},
                   data.view().substr(i * kBlockBytes, kBlockBytes));
    if (!block) {
      return Damaged(
          absl::StrFormat("block %d of the volume fails its checksum",
                          Locate(runs, {i, i + 1}).front().begin));
    }
    bytes += block->payload;
  }
  return bytes;
}

FileLayer::LogBlocks FileLayer::log_blocks() const {
  const std::scoped_lock lock(mutex_);
  LogBlocks blocks;
  for (const Handle& log : logs_) {
    blocks.newest = log->record.durable.blocks;
    blocks.all += blocks.newest;
  }
  return blocks;
}

void FileLayer::ShareSpace(std::shared_ptr<SpacePool> pool) {
  const std::scoped_lock lock(mutex_);
  space_.Share(std::move(pool));
}

RangeSet FileLayer::OwnedBlocks() const {
  const std::scoped_lock lock(mutex_);
  return space_.owned();
}

std::vector<Range> FileLayer::SpareBlocks() const {
  const std::scoped_lock lock(mutex_);
  return space_.SpareBlocks();
}

uint64_t FileLayer::HeadroomBlocks() const {
  const std::scoped_lock lock(mutex_);
  return space_.HeadroomBlocks();
}

}  // namespace covey::mds::store
