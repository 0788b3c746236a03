#include "mdc/locks.h"

#include <cerrno>

namespace covey::mdc {
namespace {

using proto::FileLock;

// Null unless `call` changes a lock.
const FileLock* LockOf(const proto::Call& call) {
  if (call.has_try_lock()) return &call.try_lock();
  return call.has_wait_lock() ? &call.wait_lock() : nullptr;
}

auto KeyOf(const FileLock& lock) {
  return std::tuple(lock.inode(), lock.flock(), lock.owner());
}

FileLock MakeLock(const auto& key, FileLock::Type type, Range bytes,
                  uint32_t pid = 0) {
  FileLock lock;
  lock.set_inode(std::get<0>(key));
  lock.set_flock(std::get<1>(key));
  lock.set_owner(std::get<2>(key));
  lock.set_type(type);
  lock.set_begin(bytes.begin);
  lock.set_end(bytes.end);
  lock.set_pid(pid);
  return lock;
}

}  // namespace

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
  const Key key = KeyOf(lock);
  const bool unlock = lock.type() == FileLock::NONE;
  if (!unlock && HasLost(handle)) co_return PosixError(EIO);
  if (unlock && !handles_.contains(key)) co_return OkStatus();
  if (!unlock) {
    handles_[key] = handle;
    set_through_.emplace(handle, key);
  }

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
  bereft_.erase(handle);
  set_through_.erase(set_through_.lower_bound({handle, {}}),
                     set_through_.lower_bound({handle + 1, {}}));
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

void Locks::OnReply(const proto::Call& call, const Status& status) {
  const FileLock* lock = LockOf(call);
  if (lock == nullptr) return;
  // flock gives up the old lock before it finds that it must wait.
  const bool dropped =
      lock->flock() && (ErrnoOf(status) == EAGAIN || ErrnoOf(status) == EINTR);
  if (!status.ok() && !dropped) return;
  Granted& granted = granted_[KeyOf(*lock)];
  const Range bytes = {lock->begin(), lock->end()};
  granted.read.Remove(bytes);
  granted.write.Remove(bytes);
  if (status.ok() && lock->type() != FileLock::NONE) {
    (lock->type() == FileLock::READ ? granted.read : granted.write).Add(bytes);
    granted.pid = lock->pid();
  }
  if (granted.read.empty() && granted.write.empty())
    granted_.erase(KeyOf(*lock));
}

// The last server may have carried out a call without our hearing of it, and
// given what that freed to another client. So this must not be claimed.
void Locks::Describe(proto::ClientManifest& manifest) const {
  std::map<Key, Granted> certain = granted_;
  for (const auto& [id, pending] : link_.pending()) {
    const FileLock* lock = LockOf(pending.call);
    const auto it =
        lock == nullptr ? certain.end() : certain.find(KeyOf(*lock));
    if (it == certain.end()) continue;
    Granted& granted = it->second;
    const Range bytes = {lock->begin(), lock->end()};
    if (lock->type() == FileLock::READ) {
      for (const Range part : granted.write.Within(bytes)) {
        granted.read.Add(part);
        *manifest.add_doubtful_locks() =
            MakeLock(it->first, FileLock::WRITE, part, granted.pid);
      }
    } else if (lock->type() == FileLock::NONE || lock->flock()) {
      granted.read.Remove(bytes);
    }
    if (lock->type() != FileLock::WRITE) granted.write.Remove(bytes);
  }
  for (const auto& [key, granted] : certain) {
    for (const Range bytes : granted.read.ranges()) {
      *manifest.add_locks() = MakeLock(key, FileLock::READ, bytes, granted.pid);
    }
    for (const Range bytes : granted.write.ranges()) {
      *manifest.add_locks() =
          MakeLock(key, FileLock::WRITE, bytes, granted.pid);
    }
  }
}

void Locks::Restart() {
  handles_.clear();
  for (const auto& [handle, key] : std::exchange(set_through_, {})) {
    if (granted_.contains(key)) bereft_.insert(handle);
  }
  granted_.clear();
}

Future<StatusOr<proto::Reply>> Locks::Unlock(const Key& key) {
  proto::Call call;
  *call.mutable_try_lock() = MakeLock(key, FileLock::NONE, kEverything);
  return link_.Call(std::move(call));
}

}  // namespace covey::mdc
