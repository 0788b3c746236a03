#pragma once

#include <map>
#include <memory>
#include <optional>

#include "base/shared_mutex.h"
#include "base/transport.h"
#include "corpse/subsystem.h"

namespace covey::corpse {

// Every node's half of the engine: it makes the callouts that the leader
// orders.
class Participant {
 public:
  // `on_change` is called after each order. It must not destroy this.
  Participant(Executor& executor, cms::MemberId self, Callback on_change);

  // `id` is on the wire. `subsystem` must outlive this.
  void Register(uint32_t id, PassKind pass, Subsystem& subsystem);
  // By id.
  std::map<uint32_t, Subsystem*> SubsystemsOf(const Pass& pass) const;

  void OnView(const cms::View& view);
  // Takes the orders on `channel`.
  void Accept(std::unique_ptr<Channel> channel);
  // Has the leader run the passes again, for a server that has failed alone.
  void AskForRecovery();

  // Whether all passes have run since the last membership or request.
  bool recovered() const { return recovered_; }
  // While this lock is held, no client may be given a server.
  bool create_locked() const { return create_locked_; }
  // The step that it has been ordered to take last, and in which pass.
  std::pair<PassKind, proto::Order::Step> last_step() const { return last_; }

 private:
  struct Registered {
    PassKind pass;
    Subsystem* subsystem;
  };
  // A pass that has begun here, and has not been completed or aborted.
  struct Open {
    Pass pass;
    bool committed = false;
    bool instantiated = false;
    bool retargeted = false;
  };

  Task<> Obey(std::shared_ptr<Channel> leader, proto::Order order);
  Task<proto::Outcome> TakeStep(const proto::Order& order);
  Task<> Abort();
  Task<> CellDown(const Pass& pass, proto::Outcome& outcome);
  Task<> Gather(const Pass& pass, proto::Outcome& outcome);
  Task<> Reconstruct(const proto::Order& order, proto::Outcome& outcome);
  void Instantiate(const Pass& pass, proto::Outcome& outcome);
  void Retarget(const Pass& pass);
  Task<> Complete(const Pass& pass);

  Executor& executor_;
  const cms::MemberId self_;
  Callback on_change_;
  std::map<uint32_t, Registered> subsystems_;
  uint64_t generation_ = 0;
  Signal new_view_;
  std::list<std::shared_ptr<Channel>> channels_;
  std::weak_ptr<Channel> leader_;
  SharedMutex one_at_a_time_;
  std::optional<Open> open_;
  std::pair<PassKind, proto::Order::Step> last_ = {};
  bool recovered_ = false;
  bool asked_ = false;  // Since the leader last began.
  bool create_locked_ = false;
  Scope scope_;
};

}  // namespace covey::corpse
