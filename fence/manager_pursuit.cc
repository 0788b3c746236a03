// The part of Manager that fences a node, and lets it back in.
#include <algorithm>
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_join.h"
#include "base/deadline.h"
#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"
#include "fence/confirmation.h"
#include "fence/evidence.h"
#include "fence/manager.h"

namespace covey::fence {
namespace {

constexpr Duration kFirstRetry = 2ms;
constexpr Duration kLastRetry = 100ms;
// After a device has failed. The other steps are tried meanwhile.
constexpr Duration kDeviceRest = 1s;

}  // namespace

Task<Proof> Manager::Fence(uint32_t slot, Instant lease_end) {
  const absl::Cleanup forget = [this, slot] { waits_.erase(slot); };
  for (Duration pause = kFirstRetry;;
       pause = std::min(pause * 5 / 4, kLastRetry)) {
    const StatusOr<Proof> proof = co_await TryChain(slot, lease_end);
    if (proof.ok()) co_return *proof;
    waits_[slot] = MessageOf(proof.status());
    co_await Sleep(runtime_.executor, pause);
  }
}

Task<StatusOr<Proof>> Manager::TryChain(uint32_t slot, Instant lease_end) {
  const Instant began = runtime_.clock.Now();
  CO_ASSIGN_OR_RETURN(SlotRecord record, co_await host_.home().ReadSlot(slot));
  Victim victim = Describe(slot, std::move(record), began, /*pursuing=*/true);
  const std::string name = victim.name();
  // Its name may have passed to a member, which may even be this node.
  const bool devices_apply = IsSuspect(victim.record) && mandate_.leads() &&
                             !mandate_.members().contains(name);
  std::vector<std::string> reasons;
  for (Links step : std::vector(steps_)) {
    const bool own_word = step.front() == stopped_;
    const bool is_device = step.front()->mechanism->is_device();
    std::erase_if(step,
                  [&](const auto& link) { return !Covers(link->entry, name); });
    // That it has stopped says nothing of the writes that a target has queued.
    if (step.empty() || (is_device && !devices_apply) ||
        (own_word && reserves() && MayWrite(victim.record))) {
      continue;
    }
    victim.leased = runtime_.clock.Now() < lease_end;
    StatusOr<Proof> proof = is_device ? co_await TryDevices(step, victim)
                                      : co_await TryStep(step, victim);
    if (!proof.ok() && own_word &&
        testified_.contains({slot, victim.record.admitted()})) {
      proof = Proof{"a node on its host has seen it end", true};
    }
    if (proof.ok()) {
      if (victim.record.state() != SlotRecord::UNUSED) {
        LogInfo("node %s cannot write: %s", name, proof->how);
      }
      co_return proof;
    }
    const std::string& title = StepOf(step.front()->entry);
    if (!own_word && title != ManualMechanism::kKind) {
      reasons.push_back(title + ": " + MessageOf(proof.status()));
    }
    // A harsher step is not to be taken for want of a moment's patience.
    if (ErrnoOf(proof.status()) == EINPROGRESS) break;
  }
  co_return Refusal(EAGAIN,
                    "recovery waits for proof that node '%1$s' on host "
                    "'%2$s' cannot write (%3$s); mount there again, or switch "
                    "that host off and run: covey fence confirm-down %4$s %1$s",
                    name, victim.record.hostname(),
                    reasons.empty() ? "no mechanism can give it"
                                    : absl::StrJoin(reasons, "; "),
                    host_.home().name());
}

void Manager::PostAims() {
  uint64_t aims = 0;
  for (const uint32_t slot : aims_) aims |= AimAt(slot);
  own_.set_aims(aims);
}

// A leader writes its aim and then reads the roll, and its successor writes the
// roll and then reads that aim. One of them sees the other and holds back, so
// two nodes never switch each other off, however long either is paused.
Task<StatusOr<Proof>> Manager::TryDevices(const Links& step,
                                          const Victim& victim) {
  const std::string name = victim.name();
  const std::pair key(name, StepOf(step.front()->entry));
  const auto last = failures_.find(key);
  if (last != failures_.end() &&
      runtime_.clock.Now() - last->second.time < kDeviceRest) {
    co_return last->second.why;
  }
  const SharedMutex::Lock lock(switching_[name], SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  const bool blind = std::ranges::any_of(
      step, [](const auto& link) { return link->mechanism->is_blind(); });
  if (blind && (victim.record.aims() & AimAt(own_.slot().value())) != 0) {
    co_return PosixError(EDEADLK, "it was about to switch this node off");
  }
  const auto aim = blind ? aims_.insert(victim.slot) : aims_.end();
  const absl::Cleanup lower = [this, blind, aim] {
    if (blind) aims_.erase(aim);
    PostAims();
  };
  PostAims();
  Status standing = blind ? co_await own_.Beat() : OkStatus();
  if (standing.ok()) standing = co_await mandate_.Confirm();
  if (!standing.ok()) co_return PosixError(EINPROGRESS, MessageOf(standing));
  mandate_.SetLifted(name, false);
  StatusOr<Proof> proof = co_await TryStep(step, victim);
  if (proof.ok()) {
    failures_.erase(key);
    for (const auto& link : step) link->mechanism->Conclude();
  } else if (ErrnoOf(proof.status()) != EINPROGRESS) {
    const Failure before =
        std::exchange(failures_[key], {runtime_.clock.Now(), proof.status()});
    if (ErrnoOf(before.why) != ErrnoOf(proof.status())) {
      LogWarning("cannot fence node %s by %s: %s", name, key.second,
                 proof.status().message());
    }
  }
  co_return proof;
}

Task<StatusOr<Proof>> Manager::TryStep(const Links& step,
                                       const Victim& victim) {
  Scope scope(runtime_.executor);
  std::vector<Future<StatusOr<Proof>>> attempts;
  for (const auto& link : step) {
    attempts.push_back(Start(
        scope,
        Within<StatusOr<Proof>>(runtime_.executor, link->mechanism->patience(),
                                link->mechanism->Fence(victim), TimedOut())));
  }
  Status status;
  Proof all = {.stopped = true};
  for (auto& attempt : attempts) {
    const StatusOr<Proof> proof = co_await attempt;
    status.Update(proof.status());
    if (!proof.ok()) continue;
    all.how += (all.how.empty() ? "" : ", and ") + proof->how;
    all.stopped = all.stopped && proof->stopped;
  }
  CO_RETURN_IF_ERROR(status);
  co_return all;
}

// An admission changes the generation. So a request that was held up cannot
// undo the fence of a later incarnation.
Task<Status> Manager::Lift(std::string node, std::string host,
                           uint64_t generation) {
  const SharedMutex::Lock lock(switching_[node], SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  const Status stale = PosixError(ESTALE, "the membership has changed");
  if (generation != mandate_.generation()) co_return stale;
  if (mandate_.lifted().contains(node)) co_return OkStatus();
  CO_ASSIGN_OR_RETURN(const auto records, co_await host_.home().ReadSlots());
  CO_RETURN_IF_ERROR(CheckNoNamesake(records, node, host));
  CO_RETURN_IF_ERROR(co_await mandate_.Confirm());
  if (generation != mandate_.generation()) co_return stale;

  const Links links = AllLinks();
  Scope scope(runtime_.executor);
  std::vector<Future<Status>> attempts;
  for (const auto& link : links) {
    if (!Covers(link->entry, node)) continue;
    attempts.push_back(
        Start(scope, Within(runtime_.executor, link->mechanism->patience(),
                            link->mechanism->Lift(node), TimedOut())));
  }
  CO_RETURN_IF_ERROR(Annotate(co_await AwaitAll(std::move(attempts)),
                              "cannot lift the fence of node '" + node + "'"));
  if (generation == mandate_.generation()) mandate_.SetLifted(node, true);
  co_return OkStatus();
}

Task<bool> Manager::Witness(uint32_t slot, SlotRecord record, Instant read_at,
                            bool may_kill) {
  const Victim victim = Describe(slot, std::move(record), read_at, may_kill);
  ProcessMechanism process(host_,
                           may_kill && Has(chain_, ProcessMechanism::kKind));
  co_return (co_await stopped_->mechanism->Fence(victim)).ok() ||
      (co_await process.Fence(victim)).ok();
}

void Manager::OnTestimony(const proto::Testimony& testimony) {
  testified_.emplace(testimony.slot(), testimony.admitted());
}

Victim Manager::Describe(uint32_t slot, SlotRecord record, Instant read_at,
                         bool pursuing) {
  const Instant since =
      pursuing ? pursued_since_.try_emplace({slot, record.admitted()}, read_at)
                     .first->second
               : read_at;
  const Duration silence = pulses_.Silence(slot, record, read_at);
  return {slot, std::move(record), silence, read_at - since,
          cms::TimeoutOf(registry_)};
}

}  // namespace covey::fence
