#pragma once

#include <map>

#include "base/future.h"
#include "fence/shared_disk.h"

namespace covey::node {

// Logs in again to the cluster's disks when a connection breaks, so that they
// can be read. Their writes wait until the node knows that it is still a
// member.
class Logins {
 public:
  // `changed` is notified when a login is lost or renewed.
  Logins(Executor& executor, Signal& changed)
      : executor_(executor), changed_(changed), scope_(executor) {}
  ~Logins();

  // Does nothing for a disk that it has, or that has no login.
  void Keep(fence::SharedDisk& disk);

  // Whether any writes wait.
  bool suspended() const;
  // Why a disk cannot be reached now.
  Status trouble() const;
  // Counts the connections that have broken.
  uint64_t losses() const { return losses_; }

  // Requires: there is no trouble().
  void ResumeWrites();
  void FailWaiting();

 private:
  struct State {
    Status trouble;
    bool renewing = false;
    uint64_t losses = 0;
  };

  Task<> Renew(fence::SharedDisk& disk);

  Executor& executor_;
  Signal& changed_;
  std::vector<fence::SharedDisk*> disks_;
  std::map<fence::SharedDisk*, State> states_;
  uint64_t losses_ = 0;
  Scope scope_;
};

}  // namespace covey::node
