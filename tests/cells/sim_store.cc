#include "tests/cells/sim_store.h"

#include <cerrno>
#include <cstring>
#include <ranges>

#include "mds/format.h"
#include "tests/support/sim_runtime.h"

namespace covey::testing {
namespace {

Buffer BlockNaming(size_t entry) {
  Buffer block = Buffer::Zeroed(kBlockBytes);
  std::memcpy(block.data(), &entry, sizeof(entry));
  return block;
}

size_t EntryIn(const Buffer& block) {
  size_t entry = 0;
  std::memcpy(&entry, block.data(), sizeof(entry));
  return entry;
}

}  // namespace

// A blank block names the first entry.
StoreHistory::StoreHistory(std::function<Buffer()> first_block,
                           uint64_t volume_blocks, Referee& referee)
    : first_block_(std::move(first_block)), referee_(referee), entries_(1) {
  SimRuntime sim;
  MemoryStore store(sim.runtime());
  COVEY_CHECK(mds::FormatFilesystem(store, volume_blocks, sim.WallTime()).ok());
  for (const auto& [key, value] : store.contents()) {
    entries_[0].batch.Put(key, value);
  }
}

MemoryStore::Contents StoreHistory::Contents(const Buffer& first) const {
  std::vector<size_t> line = {EntryIn(first)};
  while (line.back() != 0) line.push_back(entries_[line.back()].parent);
  MemoryStore::Contents contents;
  for (const size_t entry : std::views::reverse(line)) {
    for (const auto& [key, value] : entries_[entry].batch.changes()) {
      if (value) {
        contents[key] = *value;
      } else {
        contents.erase(key);
      }
    }
  }
  return contents;
}

void StoreHistory::OnLanding(const Buffer& block) {
  const size_t head = Head();
  size_t entry = EntryIn(block);
  while (entry > head) entry = entries_[entry].parent;
  if (entry != head) referee_.Foul("a write to the store has undone another");
}

void StoreHistory::Fail() {
  for (SimStore* store : open_) store->Abandon();
}

size_t StoreHistory::Head() const { return EntryIn(first_block_()); }

SimStore::SimStore(Runtime runtime, StoreHistory& history,
                   volume::Volume& volume, Life owner, uint32_t snapshot,
                   const Buffer& first)
    : random_(runtime.random),
      history_(history),
      volume_(volume),
      owner_(owner),
      snapshot_(snapshot),
      memory_(runtime, history.Contents(first)),
      applied_{EntryIn(first)},
      scope_(runtime.executor) {
  Referee& referee = history.referee_;
  for (const SimStore* other : history.open_) {
    if (other->snapshot_ == snapshot && !referee.IsCastOut(owner) &&
        !referee.IsCastOut(other->owner_)) {
      referee.Foul("two members have one store open");
    }
  }
  history.open_.push_back(this);
}

Status SimStore::Apply(const mds::Batch& batch) {
  RETURN_IF_ERROR(memory_.Apply(batch));
  history_.entries_.push_back({applied_.back(), batch});
  applied_.push_back(history_.entries_.size() - 1);
  return OkStatus();
}

void SimStore::Abandon() {
  Heed(PosixError(EIO, "the store has stopped")).IgnoreError();
}

Task<Status> SimStore::SyncInTurn() {
  const size_t batches = applied_.size() - 1;
  const SharedMutex::Lock lock(syncing_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  // So that a crash can keep some of them.
  if (batches > written_ + 1 && random_.Below(2) == 0) {
    CO_RETURN_IF_ERROR(co_await WriteThrough(
        written_ + 1 + random_.Below(batches - written_ - 1)));
  }
  CO_RETURN_IF_ERROR(co_await WriteThrough(batches));
  co_return Heed(co_await volume_.Flush());
}

Task<Status> SimStore::WriteThrough(size_t batches) {
  if (!error_.ok() || batches <= written_) co_return error_;
  written_ = batches;
  co_return Heed(co_await volume_.Write(0, {BlockNaming(applied_[batches])}));
}

Status SimStore::Heed(const Status& status) {
  error_.Update(status);
  memory_.Fail(status);
  return error_;
}

}  // namespace covey::testing
