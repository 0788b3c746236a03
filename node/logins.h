#pragma once

#include <map>

#include "base/future.h"
#include "fence/shared_disk.h"
#include "volume/health.h"

namespace covey::node {

// Logs in again to the cluster's disks when a connection breaks, so that they
// can be read. Their writes wait until the node knows that it is still a
// member. A disk that stays away is accused, and one that is dropped counts in
// none of the answers below.
class Logins {
 public:
  // `changed` is notified when a login is lost or renewed.
  Logins(Executor& executor, volume::Health& health, Signal& changed);
  ~Logins();

  // Does nothing for a disk that it has, or that has no login.
  void Keep(const std::string& uuid, fence::SharedDisk& disk);
  void Forget(fence::SharedDisk& disk);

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
    std::string uuid;
    Status trouble = {};
    bool renewing = false;
    uint64_t losses = 0;
  };

  std::vector<fence::SharedDisk*> InUse() const;
  Task<> Renew(fence::SharedDisk& disk);
  Task<> FailDropped();

  Executor& executor_;
  volume::Health& health_;
  Signal& changed_;
  std::vector<fence::SharedDisk*> disks_;
  std::map<fence::SharedDisk*, State> states_;
  uint64_t losses_ = 0;
  Scope scope_;
};

}  // namespace covey::node
