// The part of Membership that follows: it accepts proposals, and installs the
// one that is decided.
#include "cms/membership.h"

#include <algorithm>
#include <cerrno>

#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"

namespace covey::cms {
namespace {

// If one that was dropped is decided after all, this node takes itself for
// excluded, which is safe.
constexpr size_t kMostAccepted = 32;

// "; LABEL: A, B" for the server-capable members of `view` that `other` lacks.
// Empty if there are none.
std::string NameOnlyIn(const View& view, const View& other,
                       std::string_view label) {
  std::string names;
  for (const Member& member : view.members()) {
    if (!member.server_capable() || FindMember(other, member.id()) != nullptr) {
      continue;
    }
    names += names.empty() ? absl::StrFormat("; %s: ", label) : ", ";
    names += member.name();
  }
  return names;
}

}  // namespace

Membership::Membership(Runtime runtime, World& world, Lease& lease, Member self)
    : runtime_(runtime),
      world_(world),
      lease_(lease),
      self_(std::move(self)),
      last_awake_(now()),
      tick_(runtime.executor),
      soon_(runtime.executor),
      next_silence_(runtime.executor),
      races_(runtime, world, self_),
      scope_(runtime.executor) {
  tick_.Start(0s, [this] { Tick(); });
}

void Membership::Ask(const View& view) {
  if (state() != State::kNascent || view.generation() <= view_.generation()) {
    return;
  }
  Meet(view);
  view_ = view;
  PingAll();
}

void Membership::Form(View view) {
  forming_ = true;
  Meet(view);
  view_ = std::move(view);
  Reconsider();
}

void Membership::GiveUpLease() {
  leaseless_ = true;
  lease_.Revoke();
}

void Membership::Withdraw() {
  if (ended()) return;
  withdrawing_ = true;
  GiveUpLease();
  PingVoters();
  Reconsider();
}

void Membership::Resign(const Status& why) { End(State::kDead, why); }

std::optional<proto::MemberMessage> Membership::OnMessage(
    MemberId from, const proto::MemberMessage& message) {
  if (ended()) return std::nullopt;
  if (message.has_proposal()) return OnProposal(message.proposal());
  if (message.has_ping() || message.has_pong()) {
    const proto::Decision& decision = message.has_ping()
                                          ? message.ping().decision()
                                          : message.pong().decision();
    OnDecided(decision.generation(), decision.stamp());
    if (ended()) return std::nullopt;
  }
  if (message.has_ping()) return OnPing(from, message.ping());

  const auto contact = contacts_.find(from);
  if (contact == contacts_.end()) return std::nullopt;
  if (message.has_pong()) OnPong(contact->second, message.pong());
  if (message.has_race() && message.race().generation() == view_.generation()) {
    races_.OnMessage(contact->second.member, message.race());
  }
  if (proposal_ && message.accepted() == proposal_->view.stamp() &&
      proposal_->awaited.erase(from) > 0 && proposal_->awaited.empty()) {
    Reconsider();
  }
  return std::nullopt;
}

void Membership::OnLinkLost(MemberId id, bool refused) {
  const auto it = contacts_.find(id);
  if (ended() || it == contacts_.end()) return;
  it->second.refused = refused;
  if (!std::exchange(it->second.lost, true)) Reconsider();
}

bool Membership::IsExcludedBy(const disk::Roll& roll) const {
  return roll.generation() > view_.generation() &&
         !Has(accepted_, roll.stamp(), &View::stamp);
}

void Membership::Watch(std::set<MemberId> servers) {
  watched_ = std::move(servers);
  if (!ended()) PingAll(/*only_new=*/true);
}

void Membership::Testify(const proto::Testimony& testimony) {
  testimonies_.push_back(testimony);
  if (!ended()) PingVoters();
}

void Membership::OnRecovered() {
  recovered_ = true;
  Reconsider();
}

void Membership::Reconfigure(const disk::Registry& registry) {
  next_registry_ = registry;
  next_registry_.clear_authority();
  Reconsider();
}

void Membership::RemoveVoter(uint32_t slot) {
  removed_.insert(slot);
  Reconsider();
}

Status Membership::Evict(MemberId id) {
  const Member* victim = FindMember(view_, id);
  if (victim == nullptr) return OkStatus();
  Slots rest = PresentVoters(view_);
  if (rest.erase(victim->slot()) > 0 && !Quorum::Of(view_).Survives(rest)) {
    return PosixError(EPERM, "the other nodes would have no quorum");
  }
  if (id == self_.id()) {
    Resign(PosixError(ECANCELED, "an administrator has evicted it"));
  } else {
    contacts_.at(id).evicted = true;
    Reconsider();
  }
  return OkStatus();
}

Membership::Grace Membership::GraceOf(uint32_t outcast) const {
  return graces_.at(outcast);
}

Membership::State Membership::state() const {
  if (end_) return *end_;
  if (proposal_) return State::kLeader;
  if (!member()) return State::kNascent;
  return accepted_.empty() ? State::kStable : State::kFollower;
}

bool Membership::Hears(MemberId id) const {
  const auto it = contacts_.find(id);
  return id == self_.id() || (it != contacts_.end() && !IsSilent(it->second));
}

bool Membership::HasSuccessor() const {
  return std::ranges::any_of(contacts_, [&](const auto& entry) {
    const Contact& contact = entry.second;
    return contact.in_view && contact.member.server_capable() &&
           !contact.withdrawing && !IsSilent(contact);
  });
}

// A membership is decided only once all of its members have accepted it. So a
// member that has not accepted it is not in it.
void Membership::OnDecided(uint64_t generation, uint64_t stamp) {
  if (ended() || (member() && generation <= view_.generation())) return;
  const auto it = std::ranges::find(accepted_, stamp, &View::stamp);
  if (it != accepted_.end()) {
    Install(std::move(*it));
  } else if (withdrawing_) {
    End(State::kShutdown, OkStatus());
  } else if (member() || (forming_ && generation > view_.generation())) {
    Resign(
        Refusal(ECANCELED, "generation %d was formed without it", generation));
  }
}

void Membership::Install(View view) {
  const bool proposed = proposal_ && proposal_->view.stamp() == view.stamp();
  std::erase_if(accepted_, [&](const View& other) {
    return other.generation() <= view.generation();
  });
  if (!member()) disk_heartbeat_ = now();
  NoteOutcasts(view);
  const std::string changes =
      NameOnlyIn(view, view_, "in") + NameOnlyIn(view_, view, "out");
  Meet(view);
  view_ = std::move(view);
  self_ = *FindMember(view_, self_.id());
  LimitLeases();
  connectivity_ = {};
  testimonies_.clear();
  proposal_.reset();
  fenced_.clear();
  trouble_.clear();
  forming_ = recovered_ = resting_ = false;
  LogInfo("generation %d: %d server-capable members, led by %s%s",
          view_.generation(), PresentVoters(view_).size(),
          LeaderOf(view_)->name(), changes);

  // Which tells the others, and gets this node its lease.
  if (proposed || !self_.server_capable()) {
    PingAll();
  } else {
    PingVoters();
  }
  RenewLease();
  Reconsider();
  world_.OnView(view_);
}

// A voter's lease never outlasts what any other voter has granted it, and that
// of a client-only node never outlasts its leader's.
void Membership::NoteOutcasts(const View& next) {
  const auto old_leader = contacts_.find(leader_);
  if (old_leader != contacts_.end() && LeaderOf(next)->id() != leader_) {
    clients_granted_until_ =
        std::max(clients_granted_until_, old_leader->second.granted_until);
  }
  if (forming_ || next.generation() != view_.generation() + 1) {
    clients_granted_until_ = now() + timeout();
  }
  std::map<uint32_t, Grace> known = std::exchange(graces_, {});
  for (const auto& [id, contact] : contacts_) {
    if (!contact.in_view || !member()) continue;
    const Instant inherited =
        contact.member.server_capable() ? Instant() : clients_granted_until_;
    known[contact.member.slot()] = {std::max(contact.granted_until, inherited),
                                    contact.refused};
  }
  if (next.generation() != view_.generation() + 1) known.clear();
  for (const uint32_t slot : next.outcasts()) {
    const auto it = known.find(slot);
    graces_[slot] = it == known.end() ? Grace{now() + timeout()} : it->second;
  }
}

void Membership::Meet(const View& view) {
  std::set<MemberId> gone;
  for (const auto& [id, contact] : contacts_) {
    if (contact.in_view) gone.insert(id);
  }
  for (const Member& other : view.members()) {
    if (other.id() == self_.id()) continue;
    gone.erase(other.id());
    Contact& contact = contacts_[other.id()];
    contact.member = other;
    if (!std::exchange(contact.in_view, true) || !member()) {
      // It may have a lease in which this node has had no say.
      contact.granted_until = now() + TimeoutOf(view.registry());
    }
  }
  for (const MemberId id : gone) {
    // One that is still there need not wait for its next ping to find out.
    if (const Contact& contact = contacts_.at(id);
        proposing_ && contact.pinged && !IsSilent(contact)) {
      proto::MemberMessage news;
      *news.mutable_ping()->mutable_decision() = DecisionOf(view);
      world_.Send(contact.member, news);
    }
    contacts_.erase(id);
    world_.HangUp(id);
  }
  const Member* leader = LeaderOf(view);
  leader_ = leader == nullptr ? 0 : leader->id();
}

std::optional<proto::MemberMessage> Membership::OnProposal(const View& view) {
  if (view.generation() <= view_.generation() || LeaderOf(view) == nullptr ||
      FindMember(view, self_.id()) == nullptr) {
    return std::nullopt;
  }
  if (votes()) {
    for (const Member& other : view.members()) {
      if (other.server_capable() && other.admitted() <= view_.generation() &&
          !Hears(other.id())) {
        return std::nullopt;
      }
    }
  }
  Accept(view);
  proto::MemberMessage answer;
  answer.set_accepted(view.stamp());
  return answer;
}

void Membership::Accept(const View& view) {
  if (Has(accepted_, view.stamp(), &View::stamp)) return;
  if (accepted_.size() == kMostAccepted) accepted_.pop_front();
  accepted_.push_back(view);
}

void Membership::End(State state, const Status& why) {
  if (ended()) return;
  end_ = state;
  lease_.Revoke();
  for (Timer* timer : {&tick_, &soon_, &next_silence_}) timer->Cancel();
  world_.OnEnded(why);
}

}  // namespace covey::cms
