#include "mds/journal.h"

namespace covey::mds {

Journal::Journal(Executor& executor, Store& store, Listener& listener)
    : store_(store), listener_(listener), timer_(executor), scope_(executor) {}

Status Journal::Apply(const Batch& batch) {
  RETURN_IF_ERROR(error_);
  error_ = store_.Apply(batch);
  if (!error_.ok()) {
    progress_.NotifyAll();
    listener_.OnStoreError(error_);
    return error_;
  }
  applied_++;
  if (!timer_.pending()) timer_.Start(kCommitDelay, [this] { Hurry(); });
  return OkStatus();
}

void Journal::Hurry() {
  wanted_ = applied_;
  if (scope_.empty()) scope_.Spawn(SyncWhileWanted());
}

Task<Status> Journal::Commit() {
  const uint64_t target = applied_;
  Hurry();
  while (error_.ok() && durable_ < target) co_await progress_.Wait();
  co_return error_;
}

Task<> Journal::SyncWhileWanted() {
  while (error_.ok() && durable_ < wanted_) {
    const uint64_t target = applied_;
    error_.Update(co_await store_.Sync());
    progress_.NotifyAll();
    if (error_.ok()) {
      durable_ = target;
      listener_.OnDurable(target);
    } else {
      listener_.OnStoreError(error_);
    }
  }
}

}  // namespace covey::mds
