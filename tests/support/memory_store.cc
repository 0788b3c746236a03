#include "tests/support/memory_store.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace covey::testing {
namespace {

constexpr Duration kMinSyncTime = 100us;
constexpr Duration kSyncTimeSpread = 2ms;

void Change(MemoryStore::Contents& contents, const mds::Batch& batch) {
  for (const auto& [key, value] : batch.changes()) {
    if (value) {
      contents.insert_or_assign(key, *value);
    } else {
      contents.erase(key);
    }
  }
}

// The batch that would bring `contents` back after `batch`.
mds::Batch Inverse(const MemoryStore::Contents& contents,
                   const mds::Batch& batch) {
  mds::Batch inverse;
  for (const mds::Batch::Change& change : batch.changes()) {
    if (const auto old = contents.find(change.key); old != contents.end()) {
      inverse.Put(change.key, old->second);
    } else {
      inverse.Delete(change.key);
    }
  }
  return inverse;
}

}  // namespace

MemoryStore::MemoryStore(Runtime runtime, Contents contents)
    : runtime_(runtime),
      contents_(std::move(contents)),
      scope_(runtime.executor) {}

StatusOr<std::optional<std::string>> MemoryStore::Get(std::string_view key) {
  RETURN_IF_ERROR(health());
  const auto found = contents_.find(key);
  if (found == contents_.end()) return std::optional<std::string>();
  return std::optional(found->second);
}

Status MemoryStore::Scan(std::string_view begin, std::string_view end,
                         Visitor visit) {
  RETURN_IF_ERROR(health());
  auto next = contents_.lower_bound(begin);
  while (next != contents_.end() && next->first < end &&
         visit(next->first, next->second)) {
    ++next;
  }
  return OkStatus();
}

Status MemoryStore::Apply(const mds::Batch& batch) {
  if (applied_ == last_batch_) Fail(PosixError(EIO, "injected store error"));
  RETURN_IF_ERROR(health());
  undo_.push_back(Inverse(contents_, batch));
  Change(contents_, batch);
  applied_++;
  return OkStatus();
}

Future<Status> MemoryStore::Sync() {
  return Start(scope_, SyncThrough(applied_));
}

Task<Status> MemoryStore::SyncThrough(uint64_t batches) {
  const Instant now = runtime_.clock.Now();
  const Duration time =
      kMinSyncTime + Duration(runtime_.random.Below(kSyncTimeSpread.count()));
  last_sync_due_ = std::max(last_sync_due_ + 1ns, now + time);
  co_await Sleep(runtime_.executor, last_sync_due_ - now);
  CO_RETURN_IF_ERROR(health());
  while (undo_.size() > applied_ - batches) undo_.pop_front();
  co_return OkStatus();
}

void MemoryStore::ShareSpace(std::shared_ptr<mds::SpacePool> pool) {
  pool->Exclude(kOwnedBlocks);
}

RangeSet MemoryStore::OwnedBlocks() const {
  RangeSet owned;
  owned.Add(kOwnedBlocks);
  return owned;
}

MemoryStore::Contents MemoryStore::AfterCrash() const {
  Contents left = contents_;
  const uint64_t lost = runtime_.random.Below(undo_.size() + 1);
  for (uint64_t i = 1; i <= lost; i++) Change(left, undo_[undo_.size() - i]);
  return left;
}

Status MemoryStore::health() const {
  return abandoned_ ? PosixError(EIO, "the store was abandoned") : error_;
}

}  // namespace covey::testing
