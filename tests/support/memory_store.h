#pragma once

#include <atomic>
#include <deque>
#include <map>
#include <memory>
#include <string>

#include "base/runtime.h"
#include "base/task.h"
#include "mds/store/store.h"

namespace covey::testing {

// The simulation's model of the store. Syncs finish in order, each after a
// delay drawn from the runtime's generator.
class MemoryStore final : public mds::Store {
 public:
  using Contents = std::map<std::string, std::string, std::less<>>;

  // Like the real store it owns the start of the volume, but it never grows.
  static constexpr Range kOwnedBlocks = {0, 16};
  static constexpr uint64_t kHeadroomBlocks = 16;

  // `contents` are durable from the start.
  explicit MemoryStore(Runtime runtime, Contents contents = {});

  StatusOr<std::optional<std::string>> Get(std::string_view key) override;
  Status Scan(std::string_view begin, std::string_view end,
              Visitor visit) override;
  Status Apply(const mds::Batch& batch) override;
  Future<Status> Sync() override;
  void ShareSpace(std::shared_ptr<mds::SpacePool> pool) override;
  RangeSet OwnedBlocks() const override;
  uint64_t HeadroomBlocks() const override { return kHeadroomBlocks; }
  void Abandon() override { abandoned_ = true; }
  Future<Status> Tidy() override { return Sync(); }

  // What reads see.
  const Contents& contents() const { return contents_; }
  // What a power cut now might leave: the synced batches, and a random prefix
  // of the rest. Give it to a new MemoryStore.
  Contents AfterCrash() const;
  // Makes every call and pending Sync fail, as a disk error does.
  void Fail(const Status& error) { error_.Update(error); }
  // Lets `batches` more be applied, and then fails.
  void FailAfter(uint64_t batches) { last_batch_ = applied_ + batches; }

 private:
  Status health() const;
  Task<Status> SyncThrough(uint64_t batches);

  const Runtime runtime_;
  Contents contents_;
  std::deque<mds::Batch> undo_;  // For each batch that is not yet durable.
  uint64_t applied_ = 0;
  uint64_t last_batch_ = UINT64_MAX;
  Instant last_sync_due_;
  Status error_;
  std::atomic<bool> abandoned_ = false;
  Scope scope_;
};

}  // namespace covey::testing
