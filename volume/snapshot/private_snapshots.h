#pragma once

#include "volume/snapshot/keeper.h"
#include "volume/snapshot/origin.h"

namespace covey::snapshot {

// The snapshots of one filesystem, for a program that has the disks to itself.
// It is their keeper, and the only member.
class PrivateSnapshots final : private Link::Host {
 public:
  // As in Link::Host. The first two are for a filesystem that is in use.
  struct Users {
    std::function<void(bool held)> hold = [](bool) {};
    std::function<Task<>()> settle = {};
    // Only taking a snapshot needs it.
    std::function<Task<std::optional<std::vector<Range>>>()> survey = {};
  };

  // Both volumes must outlive it.
  PrivateSnapshots(Runtime runtime, volume::Volume& base,
                   volume::Volume& repository, Keeper::Setting setting,
                   Users users);

  // Starts a term. Call it before anything else.
  void Begin(uint32_t restoring = 0);

  // Returns once the keeper has stopped growing the repository.
  Task<> Finish() { return keeper_.WaitWhileGrowing(); }

  Link& link() { return link_; }
  volume::Volume& origin() { return origin_; }

 private:
  Task<StatusOr<volume::Volume*>> OpenBase() override { co_return &base_; }
  Task<StatusOr<volume::Volume*>> OpenRepository() override {
    co_return &repository_;
  }
  Task<> WaitUntilIdle() override { co_return; }
  Task<> Prepare() override { co_return; }
  void Hold(bool held) override { users_.hold(held); }
  Task<> Settle() override {
    if (users_.settle) co_await users_.settle();
  }
  Task<Status> FlushBase() override { co_return co_await base_.Flush(); }
  Task<std::optional<std::vector<Range>>> Survey() override {
    return users_.survey();
  }

  volume::Volume& base_;
  volume::Volume& repository_;
  const Users users_;
  Keeper keeper_;
  Link link_;
  Origin origin_;
};

}  // namespace covey::snapshot
