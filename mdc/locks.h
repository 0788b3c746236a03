#pragma once

#include <map>
#include <optional>
#include <tuple>

#include "base/cancellation.h"
#include "mdc/server_link.h"
#include "model/limits.h"

namespace covey::mdc {

// fcntl and flock locks. The server keeps them; this remembers only who may
// have one, so that closing a file that has none costs nothing.
class Locks {
 public:
  explicit Locks(ServerLink& link) : link_(link) {}

  // A lock that is in the way of `lock`, if there is one.
  Task<StatusOr<std::optional<proto::FileLock>>> Test(proto::FileLock lock);
  // EAGAIN if another lock is in the way, unless `wait`. `handle` identifies
  // the open file through which it is set.
  Task<Status> Set(proto::FileLock lock, bool wait, uint64_t handle,
                   Cancellation* cancellation = nullptr);

  // A process drops its fcntl locks on a file
  // when it closes any descriptor of it.
  Task<Status> DropOwner(model::InodeId id, uint64_t owner);
  // Every other kind of lock goes with the open file.
  void DropHandle(model::InodeId id, uint64_t handle);

 private:
  // The inode, whether it is flock, and the owner.
  using Key = std::tuple<model::InodeId, bool, uint64_t>;

  Future<StatusOr<proto::Reply>> Unlock(const Key& key);

  ServerLink& link_;
  std::map<Key, uint64_t> handles_;  // Through which each owner last locked.
};

}  // namespace covey::mdc
