#pragma once

#include <map>
#include <optional>
#include <set>
#include <tuple>

#include "base/cancellation.h"
#include "base/range_set.h"
#include "mdc/server_link.h"
#include "model/limits.h"

namespace covey::mdc {

// fcntl and flock locks. The server decides them. This remembers what it has
// granted, for the next server, and so that closing a file that has none costs
// nothing.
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

  void OnReply(const proto::Call& call, const Status& status);
  void Describe(proto::ClientManifest& manifest) const;

  // After a failure: all locks are gone.
  void Restart();
  // Whether a lock that was set through that open file has gone that way.
  bool HasLost(uint64_t handle) const { return bereft_.contains(handle); }

 private:
  struct Granted {
    RangeSet read;
    RangeSet write;
    uint32_t pid = 0;
  };

  // The inode, whether it is flock, and the owner.
  using Key = std::tuple<model::InodeId, bool, uint64_t>;

  Future<StatusOr<proto::Reply>> Unlock(const Key& key);

  ServerLink& link_;
  std::map<Key, uint64_t> handles_;  // Through which each owner last locked.
  std::map<Key, Granted> granted_;
  std::set<std::pair<uint64_t, Key>> set_through_;  // Each open file, for whom.
  std::set<uint64_t> bereft_;
};

}  // namespace covey::mdc
