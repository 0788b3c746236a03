#include "corpse/leader.h"

#include <algorithm>
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "base/has.h"
#include "model/error.h"

namespace covey::corpse {
namespace {

using proto::Order;

constexpr auto kAlone = SharedMutex::Mode::kExclusive;
// An epoch is a generation, and a count of the passes within it.
constexpr int kEpochCountBits = 24;

// Whether a node was elected, and could not be a server.
bool HasFailed(const Election& election) {
  return election.member() != 0 && election.has_error();
}

void Update(Pass& pass, const proto::Outcome& outcome) {
  for (const Election& result : outcome.elections()) {
    for (Election& election : *pass.mutable_elections()) {
      if (election.subsystem() == result.subsystem() &&
          election.object() == result.object()) {
        election = result;
      }
    }
  }
}

}  // namespace

void Leader::OnView(const cms::View& view) {
  scope_.Cancel();
  view_ = view;
  last_epoch_ = view.generation() << kEpochCountBits;
  awaited_.clear();
  const std::set<cms::MemberId> members = cms::MemberIds(view);
  std::erase_if(channels_, [&](const auto& entry) {
    return !members.contains(entry.first);
  });
  recovery_due_ = false;
  RecoverAgain();
}

Future<Status> Leader::Run(PassKind kind, std::string request) {
  const Promise<Status> result;
  scope_.Spawn(RunOnRequest(kind, std::move(request), result));
  return result.future();
}

std::vector<std::string> Leader::Awaited() const {
  std::vector<std::string> names;
  for (const cms::Member& member : view_.members()) {
    if (awaited_.contains(member.id())) names.push_back(member.name());
  }
  return names;
}

void Leader::RecoverAgain() {
  if (!std::exchange(recovery_due_, true)) scope_.Spawn(Recover());
}

Task<> Leader::Recover() {
  const SharedMutex::Lock lock(running_, kAlone);
  co_await lock.Granted();
  co_await Yield(
      runtime_.executor);  // Not inside the delivery of a membership.
  recovery_due_ = false;
  so_far_.clear();
  step_began_ = runtime_.clock.Now();
  co_await FinishOrAbort();
  const Duration hold = co_await world_.FenceOutcasts();
  const Instant hold_until = runtime_.clock.Now() + hold;
  NoteTime("fence");

  bool elected = false;
  for (const PassKind kind : passes_) {
    const Pass pass = co_await RunPass(kind, {}, hold_until);
    elected = std::ranges::any_of(pass.elections(), HasServer);
    if (std::ranges::any_of(pass.elections(), HasFailed)) {
      RecoverAgain();  // In which that node will not offer to serve.
      co_return;
    }
  }
  if (elected) timings_ = so_far_;
  last_elected_ = elected;
  co_await Give(ToAll(Order::FINISH));
  world_.OnRecovered();
}

Task<> Leader::RunOnRequest(PassKind kind, std::string request,
                            Promise<Status> result) {
  const absl::Cleanup if_cancelled = [result] {
    result.Set(PosixError(EAGAIN, "the membership has changed meanwhile"));
  };
  const SharedMutex::Lock lock(running_, kAlone);
  co_await lock.Granted();
  if (recovery_due_) co_return;
  so_far_.clear();
  step_began_ = runtime_.clock.Now();
  const Pass pass = co_await RunPass(kind, std::move(request), {});
  if (std::ranges::any_of(pass.elections(), HasServer)) timings_ = so_far_;
  if (std::ranges::any_of(pass.elections(), HasFailed)) {
    RecoverAgain();
  } else {
    co_await Give(ToAll(Order::FINISH));
  }
  for (const Election& election : pass.elections()) {
    if (election.has_error()) result.Set(model::FromProto(election.error()));
  }
  result.Set(OkStatus());
}

Task<> Leader::FinishOrAbort() {
  for (auto& [id, outcome] : co_await Give(ToAll(Order::INITIALIZE))) {
    if (outcome.has_committed()) {
      co_await FinishPass(*outcome.mutable_committed());
      break;
    }
  }
  co_await Give(ToAll(Order::ABORT));
}

Task<Pass> Leader::RunPass(PassKind kind, std::string request,
                           Instant hold_until) {
  Pass pass;
  pass.set_kind(static_cast<uint32_t>(kind));
  pass.set_epoch(++last_epoch_);
  pass.set_request(std::move(request));
  pass.set_hold_ns(
      std::max<Duration>(hold_until - runtime_.clock.Now(), 0s).count());
  Elect(pass, co_await Give(ToAll(Order::CELLDOWN, pass)));
  if (std::ranges::any_of(pass.elections(), HasServer)) {
    co_await Reconstruct(pass);
  }
  co_await FinishPass(pass);
  co_return pass;
}

void Leader::Elect(Pass& pass, const Outcomes& outcomes) {
  for (const auto& [id, subsystem] : local_.SubsystemsOf(pass)) {
    std::vector<Vote> votes;
    for (const cms::Member& member : view_.members()) {
      for (const auto& vote : outcomes.at(member.id()).votes()) {
        if (vote.subsystem() == id) votes.push_back({&member, vote.vote()});
      }
    }
    for (Election& election : subsystem->Elect(pass, votes)) {
      election.set_subsystem(id);
      if (election.member() != 0) election.set_epoch(pass.epoch());
      *pass.add_elections() = std::move(election);
    }
  }
}

// Manifests go by way of the leader, since a client-only node may have no
// connection to the new server yet.
Task<> Leader::Reconstruct(Pass& pass) {
  Orders orders = ToElected(Order::RECONSTRUCT, pass);
  for (auto& [id, outcome] : co_await Give(ToAll(Order::GATHER, pass))) {
    for (proto::Manifest& manifest : *outcome.mutable_manifests()) {
      const auto order = orders.find(manifest.server());
      if (order != orders.end()) {
        *order->second.add_manifests() = std::move(manifest);
      }
    }
  }
  for (const auto& [id, outcome] : co_await Give(std::move(orders))) {
    Update(pass, outcome);
  }
}

Task<> Leader::FinishPass(Pass& pass) {
  if (std::ranges::any_of(pass.elections(), HasServer)) {
    // The instantiate commit, and once that is answered the retarget commit.
    for (const auto& [id, outcome] :
         co_await Give(ToElected(Order::INSTANTIATE, pass))) {
      Update(pass, outcome);
    }
    co_await Give(ToAll(Order::RETARGET, pass));
  }
  co_await Give(ToAll(Order::COMPLETE, pass));
}

Leader::Orders Leader::ToAll(Order::Step step, const Pass& pass) const {
  Order order;
  order.set_generation(view_.generation());
  order.set_step(step);
  *order.mutable_pass() = pass;
  Orders orders;
  for (const cms::Member& member : view_.members()) orders[member.id()] = order;
  return orders;
}

Leader::Orders Leader::ToElected(Order::Step step, const Pass& pass) const {
  Orders orders = ToAll(step, pass);
  std::erase_if(orders, [&](const auto& entry) {
    return !Has(pass.elections(), entry.first, &Election::member);
  });
  return orders;
}

Task<Leader::Outcomes> Leader::Give(Orders orders) {
  if (orders.empty()) co_return Outcomes();
  last_call_++;
  outcomes_.clear();
  for (auto& [id, order] : orders) {
    order.set_call(last_call_);
    awaited_.insert(id);
    ChannelTo(id).Send(order.SerializeAsString());
  }
  while (!awaited_.empty()) co_await answered_.Wait();

  const Order& order = orders.begin()->second;
  const auto kind = static_cast<PassKind>(order.pass().kind());
  NoteTime(kind < PassKind::kFilesystems
               ? "earlier passes"
               : absl::AsciiStrToLower(Order::Step_Name(order.step())));
  co_return std::exchange(outcomes_, {});
}

Channel& Leader::ChannelTo(cms::MemberId id) {
  std::unique_ptr<Channel>& channel = channels_[id];
  if (!channel) {
    channel = world_.Connect(*cms::FindMember(view_, id));
    // It closes only if that member has ended, which a new membership will say.
    channel->Start(
        runtime_.executor,
        {.on_message = [this,
                        id](const std::string& bytes) { OnOutcome(id, bytes); },
         .on_close = [](const Status&) {}});
  }
  return *channel;
}

void Leader::OnOutcome(cms::MemberId from, const std::string& bytes) {
  proto::Outcome outcome;
  if (!outcome.ParseFromString(bytes)) return;
  if (outcome.call() == 0) RecoverAgain();
  if (outcome.call() != last_call_ || awaited_.erase(from) == 0) return;
  outcomes_[from] = std::move(outcome);
  if (awaited_.empty()) answered_.NotifyAll();
}

void Leader::NoteTime(std::string step) {
  const Instant now = runtime_.clock.Now();
  auto it = std::ranges::find(so_far_, step, &Timing::step);
  if (it == so_far_.end()) it = so_far_.insert(it, {std::move(step), 0s});
  it->time += now - std::exchange(step_began_, now);
}

}  // namespace covey::corpse
