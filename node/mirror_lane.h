#pragma once

#include "corpse/leader.h"
#include "node/keepers.h"

namespace covey::node {

// The part of recovery's second pass that is for mirrors and snapshots, on an
// engine of its own. A step of the other may be waiting for I/O that needs a
// new master or keeper, a leg dropped or a repository grown, and would hold
// this up for ever. It does not run in a cluster that has never had either.
class MirrorLane final : private corpse::Leader::World {
 public:
  class Owner {
   public:
    virtual ~Owner() = default;
    // A channel that loses nothing, to Accept on that member.
    virtual std::unique_ptr<Channel> ConnectLane(const cms::Member& member) = 0;
    // Returns once no outcast can write to a disk that is in use.
    virtual Task<> SecureDisks() = 0;
  };

  MirrorLane(Runtime runtime, cms::MemberId self, Mirrors& mirrors,
             Keepers& keepers, Owner& owner)
      : runtime_(runtime),
        mirrors_(mirrors),
        owner_(owner),
        participant_(runtime.executor, self, [] {}) {
    participant_.Register(/*id=*/1, corpse::PassKind::kInfrastructure, mirrors);
    participant_.Register(/*id=*/2, corpse::PassKind::kInfrastructure, keepers);
  }

  void Accept(std::unique_ptr<Channel> channel) {
    participant_.Accept(std::move(channel));
  }

  void OnView(const cms::View& view, bool leads) {
    if (!HasMirrors(view.registry())) return;
    participant_.OnView(view);
    if (!leads) return;
    if (!leader_) {
      leader_.emplace(runtime_, static_cast<World&>(*this), participant_,
                      std::vector{corpse::PassKind::kInfrastructure});
    }
    recovered_ = false;
    leader_->OnView(view);
  }
  void StopLeading() { leader_.reset(); }

  bool leads() const { return leader_.has_value(); }
  // Requires: leads(). A volume that had no master gets another chance.
  Task<> WaitUntilRecovered() {
    if (recovered_ && mirrors_.has_masterless()) {
      recovered_ = false;
      leader_.value().RecoverAgain();
    }
    while (!recovered_) co_await changed_.Wait();
  }

 private:
  std::unique_ptr<Channel> Connect(const cms::Member& member) override {
    return owner_.ConnectLane(member);
  }
  Task<Duration> FenceOutcasts() override {
    co_await owner_.SecureDisks();
    co_return 0s;
  }
  void OnRecovered() override {
    recovered_ = true;
    changed_.NotifyAll();
  }

  const Runtime runtime_;
  Mirrors& mirrors_;
  Owner& owner_;
  bool recovered_ = false;
  Signal changed_;
  corpse::Participant participant_;
  std::optional<corpse::Leader> leader_;
};

}  // namespace covey::node
