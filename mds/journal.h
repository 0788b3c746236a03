#pragma once

#include <cstdint>

#include "base/future.h"
#include "mds/store/store.h"

namespace covey::mds {

// Numbers the batches that go to the store, and makes them durable in groups.
class Journal {
 public:
  // How long a batch may stay volatile if nobody waits for it.
  static constexpr Duration kCommitDelay = 500ms;

  class Listener {
   public:
    virtual ~Listener() = default;
    virtual void OnDurable(uint64_t batch) = 0;
    virtual void OnStoreError(const Status& error) = 0;
  };

  Journal(Executor& executor, Store& store, Listener& listener);

  Status Apply(const Batch& batch);
  // Starts a commit of all that is applied, after any that is under way.
  void Hurry();
  // Hurries, and waits for it.
  Task<Status> Commit();

  // The number of the last batch applied.
  uint64_t applied() const { return applied_; }

 private:
  Task<> SyncWhileWanted();

  Store& store_;
  Listener& listener_;
  uint64_t applied_ = 0;
  uint64_t wanted_ = 0;
  uint64_t durable_ = 0;
  Status error_;
  Signal progress_;
  Timer timer_;
  Scope scope_;
};

}  // namespace covey::mds
