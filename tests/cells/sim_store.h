// A model of the store whose durability goes through its volume, so that leases
// and fences apply to it. Every batch that any server has applied is kept in a
// StoreHistory, and the volume's first block names the last one that counts.
#pragma once

#include <list>
#include <vector>

#include "base/shared_mutex.h"
#include "tests/cells/referee.h"
#include "tests/cells/target.h"
#include "tests/support/memory_store.h"
#include "volume/volume.h"

namespace covey::testing {

class SimStore;

// Of one filesystem.
class StoreHistory {
 public:
  // `first_block` gives what a read of the volume would. It starts blank.
  StoreHistory(std::function<Buffer()> first_block, uint64_t volume_blocks,
               Referee& referee);

  // What a server would find that opened the store now, or that of a snapshot
  // which begins with `first`.
  MemoryStore::Contents Contents() const { return Contents(first_block_()); }
  MemoryStore::Contents Contents(const Buffer& first) const;
  // `block` is about to land on the first.
  void OnLanding(const Buffer& block);
  // The store that is open fails, if one is.
  void Fail();

 private:
  friend class SimStore;

  struct Entry {
    size_t parent;
    mds::Batch batch;
  };

  size_t Head() const;

  const std::function<Buffer()> first_block_;
  Referee& referee_;
  std::vector<Entry> entries_;
  std::list<SimStore*> open_;
};

class SimStore final : public mds::Store {
 public:
  // `snapshot` is 0 for the live filesystem. `first` is the first block of
  // `volume`.
  SimStore(Runtime runtime, StoreHistory& history, volume::Volume& volume,
           Life owner, uint32_t snapshot, const Buffer& first);
  ~SimStore() override { std::erase(history_.open_, this); }

  StatusOr<std::optional<std::string>> Get(std::string_view key) override {
    return memory_.Get(key);
  }
  Status Scan(std::string_view begin, std::string_view end,
              Visitor visit) override {
    return memory_.Scan(begin, end, visit);
  }
  Status Apply(const mds::Batch& batch) override;
  Future<Status> Sync() override { return Start(scope_, SyncInTurn()); }
  void ShareSpace(std::shared_ptr<mds::SpacePool> pool) override {
    memory_.ShareSpace(std::move(pool));
  }
  RangeSet OwnedBlocks() const override { return memory_.OwnedBlocks(); }
  uint64_t HeadroomBlocks() const override { return memory_.HeadroomBlocks(); }
  void Abandon() override;
  Future<Status> Tidy() override { return Sync(); }

 private:
  Task<Status> SyncInTurn();
  Task<Status> WriteThrough(size_t batches);
  Status Heed(const Status& status);

  Random& random_;
  StoreHistory& history_;
  volume::Volume& volume_;
  const Life owner_;
  const uint32_t snapshot_;
  MemoryStore memory_;
  std::vector<size_t> applied_;  // Entries, from the one that it was opened at.
  size_t written_ = 0;           // An index into them.
  Status error_;
  SharedMutex syncing_;
  Scope scope_;
};

}  // namespace covey::testing
