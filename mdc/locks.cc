#include "mdc/locks.h"

namespace covey::mdc {

Task<StatusOr<std::optional<proto::FileLock>>> Locks::Test(
    proto::FileLock lock) {
  proto::Call call;
  *call.mutable_test_lock() = std::move(lock);
  CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                      co_await link_.Call(std::move(call)));
  co_return reply.has_conflict() ? std::optional(reply.conflict())
                                 : std::nullopt;
}

Task<Status> Locks::Set(proto::FileLock lock, bool wait, uint64_t handle,
                        Cancellation* cancellation) {
  const Key key = {lock.inode(), lock.flock(), lock.owner()};
  const bool unlock = lock.type() == proto::FileLock::NONE;
  if (unlock && !handles_.contains(key)) co_return OkStatus();
  if (!unlock) handles_[key] = handle;

  proto::Call call;
  *(wait ? call.mutable_wait_lock() : call.mutable_try_lock()) =
      std::move(lock);
  Future<StatusOr<proto::Reply>> reply = link_.Call(std::move(call));
  // The server decides whether the lock or the cancellation came first.
  const Cancellation::Watch watch(
      wait ? cancellation : nullptr,
      [this, id = link_.last_call()] { link_.CancelLock(id); });
  const Status status = (co_await reply).status();
  // Another thread may have closed a descriptor while this one waited.
  if (status.ok() && !unlock) handles_[key] = handle;
  co_return status;
}

Task<Status> Locks::DropOwner(model::InodeId id, uint64_t owner) {
  const Key key = {id, false, owner};
  if (handles_.erase(key) == 0) co_return OkStatus();
  co_return (co_await Unlock(key)).status();
}

void Locks::DropHandle(model::InodeId id, uint64_t handle) {
  for (auto it = handles_.lower_bound({id, false, 0});
       it != handles_.end() && std::get<0>(it->first) == id;) {
    if (it->second == handle) {
      (void)Unlock(it->first);
      it = handles_.erase(it);
    } else {
      ++it;
    }
  }
}

Future<StatusOr<proto::Reply>> Locks::Unlock(const Key& key) {
  proto::Call call;
  proto::FileLock& lock = *call.mutable_try_lock();
  lock.set_inode(std::get<0>(key));
  lock.set_flock(std::get<1>(key));
  lock.set_owner(std::get<2>(key));
  lock.set_end(UINT64_MAX);
  return link_.Call(std::move(call));
}

}  // namespace covey::mdc
