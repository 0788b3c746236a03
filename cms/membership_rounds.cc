// The part of Membership that leads: it proposes, wins the quorum and decides.
#include <algorithm>
#include <cerrno>

#include "base/has.h"
#include "base/log.h"
#include "base/units.h"
#include "cms/membership.h"
#include "cms/versions.h"

namespace covey::cms {
namespace {

// A partition with under half of the nodes gives the others this head start.
constexpr Duration kSmallPartitionDelay = 400ms;

}  // namespace

void Membership::Reconsider() {
  if (!ended() && !soon_.pending()) soon_.Start(0s, [this] { Consider(); });
}

void Membership::Consider() {
  if (ended()) return;
  ExcuseOwnStall();
  if (withdrawing_ && !(member() && HasSuccessor())) {
    End(State::kShutdown, OkStatus());
    return;
  }
  if (votes()) WatchVoters();
  if (committing_ || resting_) return;
  std::optional<Change> change = FindChange();
  if (!change) {
    proposal_.reset();
    return;
  }
  if (!proposal_ || proposal_->change != *change) Propose(*std::move(change));
  if (proposal_.value().awaited.empty()) scope_.Spawn(RunCommit(*proposal_));
}

void Membership::WatchVoters() {
  Slots silent;
  Instant next = Instant::max();
  for (const auto& [id, contact] : contacts_) {
    if (!contact.in_view || !contact.pinged) continue;
    if (!IsSilent(contact)) {
      next = std::min(next, contact.heard + timeout());
    } else if (contact.member.server_capable()) {
      silent.insert(contact.member.slot());
    }
  }
  if (next - now() < IntervalFor(timeout())) {
    next_silence_.Start(next - now(), [this] { Consider(); });
  }
  if (connectivity_.Complain(self_.slot(), silent)) PingVoters();
}

std::optional<Change> Membership::FindChange() {
  const Slots group = votes() && !withdrawing_ ? BestGroup() : Slots();
  const auto first = std::ranges::find_if(
      view_.members(),
      [&](const Member& member) { return group.contains(member.slot()); });
  proposing_ =
      forming_ || (first != view_.members().end() && first->id() == self_.id());
  PingAll(/*only_new=*/true);

  Change change;
  bool voter_failed = false;
  for (const auto& [id, contact] : contacts_) {
    if (!contact.in_view) continue;
    if (contact.withdrawing) {
      change.withdrawn.insert(id);
    } else if (contact.member.server_capable()) {
      if (group.contains(contact.member.slot())) continue;
      change.failed.insert(id);
      voter_failed = true;
    } else if (IsSilent(contact) || contact.evicted ||
               now() - contact.cut_off_since.value_or(now()) > 2 * timeout()) {
      change.failed.insert(id);
    }
  }
  const auto [needed, in_reach] =
      voter_failed && !group.empty() ? DeviceVotesFor(group) : std::pair(0, 0);
  if (needed > in_reach) {
    const Quorum quorum = Quorum::Of(view_);
    trouble_ = absl::StrFormat(
        "there is no quorum: the nodes in reach have %d of %d votes, and need "
        "%d; all I/O waits until more server-capable nodes are back",
        quorum.needed() - needed + in_reach, quorum.total(), quorum.needed());
    return std::nullopt;
  }
  if (!proposal_) trouble_.clear();
  if (!proposing_) return std::nullopt;

  if (forming_) {
    change.joining.insert(self_.id());
  } else if (recovered_ && change == Change()) {
    AddJoiners(change);
  }
  std::erase_if(removed_, [&](uint32_t slot) {
    return FindMemberIn(view_, slot) != nullptr ||
           !Has(view_.voters(), slot, &View::Voter::slot);
  });
  change.removed = removed_;
  if (next_registry_.generation() > view_.registry().generation()) {
    change.registry_generation = next_registry_.generation();
  }
  if (change == Change()) return std::nullopt;
  return change;
}

Slots Membership::BestGroup() const {
  std::vector<uint32_t> voters;
  for (const Member& member : view_.members()) {
    if (!member.server_capable()) continue;
    const auto it = contacts_.find(member.id());
    if (it == contacts_.end() ||
        !(it->second.withdrawing || it->second.evicted)) {
      voters.push_back(member.slot());
    }
  }
  return connectivity_.BestGroup(voters, self_.slot(), [&](const Slots& group) {
    const auto [needed, in_reach] = DeviceVotesFor(group);
    return needed <= in_reach;
  });
}

void Membership::AddJoiners(Change& change) const {
  // Those that a proposal has already go first, or a crowd would never get in.
  std::set<MemberId> order;
  if (proposal_) order = proposal_->change.joining;
  if (order.empty()) {
    for (const auto& [id, contact] : contacts_) {
      if (!contact.in_view) order.insert(id);
    }
  }
  if (order.empty()) return;
  View with = view_;
  for (const MemberId id : order) {
    const auto it = contacts_.find(id);
    if (it == contacts_.end() || IsSilent(it->second) ||
        it->second.ready_for != view_.generation()) {
      continue;
    }
    const Member& candidate = it->second.member;
    // Candidates have not tried to reach each other.
    const bool clashes =
        std::ranges::any_of(change.joining, [&](MemberId other) {
          const Member& earlier = contacts_.at(other).member;
          return (earlier.server_capable() && candidate.server_capable()) ||
                 earlier.name() == candidate.name() ||
                 earlier.slot() == candidate.slot();
        });
    if (clashes || !CheckCandidate(with, candidate).ok()) continue;
    change.joining.insert(id);
    NarrowLevels(with, candidate);
  }
}

// A voter that has restarted cannot join before recovery, but its vote counts:
// otherwise the last node of a cluster with no quorum device would wait for
// ever.
std::pair<int, int> Membership::DeviceVotesFor(const Slots& group) const {
  View view = Abridge(view_);
  Slots present = group;
  for (const auto& [id, contact] : contacts_) {
    if (!contact.member.server_capable()) continue;
    const uint32_t slot = contact.member.slot();
    if (contact.withdrawing) {
      DropVoter(view, slot);
    } else if (!contact.in_view && contact.answered && !IsSilent(contact)) {
      // It has another slot if it died before it had written to the first.
      const auto voter = std::ranges::find(view.voters(), contact.member.name(),
                                           &View::Voter::name);
      present.insert(voter == view.voters().end() ? slot : voter->slot());
    }
  }
  const Quorum quorum = Quorum::Of(view);
  return {quorum.needed() - quorum.NodeVotes(present),
          quorum.Votes(group) - quorum.NodeVotes(group)};
}

void Membership::Propose(Change change) {
  std::vector<Member> joining;
  for (const MemberId id : change.joining) {
    joining.push_back(id == self_.id() ? self_ : contacts_.at(id).member);
  }
  View view = Apply(view_, change, joining, fenced_);
  view.set_stamp(runtime_.random.Next() | 1);
  NoteDepartures(change, view);
  if (change.registry_generation != 0) {
    *view.mutable_registry() = next_registry_;
  }
  std::set<MemberId> awaited = MemberIds(view);
  awaited.erase(self_.id());
  proposal_ = {std::move(change), std::move(view), std::move(awaited)};
  SendProposal();
}

void Membership::NoteDepartures(const Change& change, View& next) const {
  const auto note = [&](uint32_t slot, const std::string& name,
                        std::string why) {
    View::Departure& departure = *next.add_departures();
    departure.set_slot(slot);
    departure.set_name(name);
    departure.set_why(std::move(why));
  };
  for (const Member& member : view_.members()) {
    if (change.withdrawn.contains(member.id())) {
      note(member.slot(), member.name(), kWithdrew);
    } else if (change.failed.contains(member.id())) {
      note(member.slot(), member.name(), WhyFailed(contacts_.at(member.id())));
    }
  }
  for (const View::Voter& voter : view_.voters()) {
    if (forming_ && Has(view_.outcasts(), voter.slot())) {
      note(voter.slot(), voter.name(),
           "it had ended with the rest of the cluster, or been cut off");
    }
  }
}

std::string Membership::WhyFailed(const Contact& contact) const {
  if (contact.evicted) return "an administrator evicted it";
  if (contact.refused)
    return "its daemon ended: its host refused the connection";
  if (contact.lost) return "its connection broke, and could not be made again";
  if (contact.disk_stalled)
    return "it could not write its heartbeat to the disk";
  if (IsSilent(contact)) return "it was silent for " + FormatTime(timeout());
  return contact.cut_off_since
             ? "it could not reach its metadata server"
             : "it and another node could not reach each other";
}

void Membership::SendProposal() {
  const Proposal& proposal = proposal_.value();
  if (proposal.awaited.empty()) return;
  proto::MemberMessage whole;
  proto::MemberMessage abridged;
  *whole.mutable_proposal() = proposal.view;
  *abridged.mutable_proposal() = Abridge(proposal.view);
  auto& listed = *abridged.mutable_proposal()->mutable_members();
  for (const Member& member : proposal.view.members()) {
    if (!proposal.awaited.contains(member.id())) continue;
    if (member.server_capable()) {
      world_.Send(member, whole);
    } else {
      *listed.Add() = member;
      world_.Send(member, abridged);
      listed.RemoveLast();
    }
  }
}

Task<> Membership::RunCommit(Proposal proposal) {
  committing_ = true;
  const Status status = co_await Commit(proposal);
  committing_ = false;
  if (!status.ok() && proposal.view.generation() > view_.generation()) {
    const std::string trouble =
        "cannot form a membership: " + MessageOf(status);
    if (trouble != std::exchange(trouble_, trouble)) LogWarning("%s", trouble);
    resting_ = true;
  }
  Reconsider();
}

Task<Status> Membership::Commit(const Proposal& proposal) {
  const auto overtaken = [&] {
    return ended() || view_.generation() >= proposal.view.generation();
  };
  size_t staying = 0;
  size_t rivals = 0;
  bool voter_failed = false;
  for (const Member& member : view_.members()) {
    if (!member.server_capable()) continue;
    if (!proposal.change.failed.contains(member.id())) {
      staying++;
      continue;
    }
    voter_failed = true;
    const Contact& contact = contacts_.at(member.id());
    if (!contact.refused && !contact.evicted) rivals++;
  }

  if (voter_failed) {
    if (staying < rivals) {
      co_await Sleep(runtime_.executor, kSmallPartitionDelay);
      if (overtaken() || FindChange() != proposal.change) co_return OkStatus();
    }
    // A node that has been excluded already must not take anybody's key.
    CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await world_.ReadRoll());
    OnDecided(roll.generation(), roll.stamp());
    if (!overtaken()) CO_RETURN_IF_ERROR(co_await WinQuorum(proposal));
    if (overtaken()) co_return OkStatus();
  }
  Accept(proposal.view);
  CO_ASSIGN_OR_RETURN(const disk::Roll roll,
                      co_await world_.Decide(RollOf(proposal.view)));
  OnDecided(roll.generation(), roll.stamp());
  co_return OkStatus();
}

Task<Status> Membership::WinQuorum(const Proposal& proposal) {
  const Slots group = PresentVoters(proposal.view);
  View view = Abridge(view_);
  *view.mutable_voters() = proposal.view.voters();
  const int needed = DeviceVotesFor(group).first;
  const Races::Result result =
      co_await races_.Run(std::move(view), group, needed);
  if (result.votes >= needed) co_return OkStatus();
  if (!result.lost) co_return PosixError(EIO, "no quorum device answers");
  const Status lost = PosixError(ECANCELED, "it lost the race for the quorum");
  if (view_.generation() < proposal.view.generation()) Resign(lost);
  co_return lost;
}

}  // namespace covey::cms
