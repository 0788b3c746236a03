#pragma once

#include <map>
#include <memory>
#include <vector>

#include "base/shared_mutex.h"
#include "base/transport.h"
#include "corpse/participant.h"

namespace covey::corpse {

// The leader's half of the engine. It takes all members through each step of
// each pass, and starts again with every new membership.
//
// A further failure before a pass's instantiate commit aborts the pass. After
// it, the pass is first completed by those that are left, under a new leader if
// need be: any node that has been told of the commit reports it.
class Leader {
 public:
  class World {
   public:
    virtual ~World() = default;
    // A channel that loses nothing, to the Participant of that member.
    virtual std::unique_ptr<Channel> Connect(const cms::Member& member) = 0;
    // Returns once every outcast of the membership is fenced, and has no lease
    // that must be waited for. Gives Pass::hold_ns.
    virtual Task<Duration> FenceOutcasts() = 0;
    virtual void OnRecovered() = 0;
  };

  struct Timing {
    std::string step;
    Duration time;
  };

  // `local` has the subsystems that make the elect callouts. A recovery runs
  // `passes`.
  Leader(Runtime runtime, World& world, const Participant& local,
         std::vector<PassKind> passes = {PassKind::kUnfinishedMoves,
                                         PassKind::kInfrastructure,
                                         PassKind::kFilesystems})
      : runtime_(runtime),
        world_(world),
        local_(local),
        passes_(std::move(passes)),
        scope_(runtime.executor) {}

  // Requires: this node leads `view`.
  void OnView(const cms::View& view);
  void RecoverAgain();

  // Runs one pass of that kind, between recoveries. Returns the first error of
  // its elections, or EAGAIN if a new membership has cut it short.
  Future<Status> Run(PassKind kind, std::string request);

  // The members that have yet to finish the present step.
  std::vector<std::string> Awaited() const;
  // Of the last run that elected a server for a filesystem.
  const std::vector<Timing>& timings() const { return timings_; }
  // Whether the last recovery elected one.
  bool last_elected() const { return last_elected_; }
  // Of the last run of any kind.
  const std::vector<Timing>& last_timings() const { return so_far_; }

 private:
  using Orders = std::map<cms::MemberId, proto::Order>;
  using Outcomes = std::map<cms::MemberId, proto::Outcome>;

  Task<> Recover();
  Task<> RunOnRequest(PassKind kind, std::string request,
                      Promise<Status> result);
  Task<> FinishOrAbort();
  // Returns the pass, with its elections as they have turned out.
  Task<Pass> RunPass(PassKind kind, std::string request, Instant hold_until);
  void Elect(Pass& pass, const Outcomes& outcomes);
  Task<> Reconstruct(Pass& pass);
  Task<> FinishPass(Pass& pass);

  Orders ToAll(proto::Order::Step step, const Pass& pass = {}) const;
  Orders ToElected(proto::Order::Step step, const Pass& pass) const;
  Task<Outcomes> Give(Orders orders);
  Channel& ChannelTo(cms::MemberId id);
  void OnOutcome(cms::MemberId from, const std::string& bytes);
  void NoteTime(std::string step);

  const Runtime runtime_;
  World& world_;
  const Participant& local_;
  const std::vector<PassKind> passes_;
  cms::View view_;
  std::map<cms::MemberId, std::unique_ptr<Channel>> channels_;
  uint64_t last_epoch_ = 0;
  uint64_t last_call_ = 0;
  std::set<cms::MemberId> awaited_;
  Outcomes outcomes_;
  Signal answered_;
  bool recovery_due_ = false;
  bool last_elected_ = false;
  SharedMutex running_;
  Instant step_began_;
  std::vector<Timing> so_far_;
  std::vector<Timing> timings_;
  Scope scope_;
};

}  // namespace covey::corpse
