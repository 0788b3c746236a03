#include "cms/change.h"

#include <algorithm>
#include <cerrno>

#include "base/refusal.h"
#include "cms/versions.h"

namespace covey::cms {
namespace {

template <typename Predicate>
void DropFirstVoter(View& view, Predicate predicate) {
  auto& voters = *view.mutable_voters();
  const auto it = std::ranges::find_if(voters, predicate);
  if (it != voters.end()) voters.erase(it);
}

void Admit(View& view, Member member) {
  member.set_admitted(view.generation());
  const Slots present = PresentVoters(view);
  if (present.size() >= kMaxVoters) member.set_server_capable(false);
  // The same name has another slot if it has moved to another host.
  DropFirstVoter(view, [&](const View::Voter& voter) {
    return voter.name() == member.name();
  });
  DropVoter(view, member.slot());
  if (member.server_capable()) {
    if (view.voters_size() >= kMaxVoters) {
      DropFirstVoter(view, [&](const View::Voter& voter) {
        return !present.contains(voter.slot());
      });
    }
    View::Voter& voter = *view.add_voters();
    voter.set_slot(member.slot());
    voter.set_name(member.name());
  }
  *view.add_members() = std::move(member);
}

}  // namespace

void DropVoter(View& view, uint32_t slot) {
  DropFirstVoter(
      view, [&](const View::Voter& voter) { return voter.slot() == slot; });
}

View Apply(const View& view, const Change& change,
           const std::vector<Member>& joining, const Slots& fenced) {
  View next;
  next.set_generation(view.generation() + 1);
  *next.mutable_registry() = view.registry();
  for (const uint32_t slot : view.outcasts()) {
    if (!fenced.contains(slot)) next.add_outcasts(slot);
  }
  Slots without_vote = change.removed;
  for (const Member& member : view.members()) {
    const bool withdrawn = change.withdrawn.contains(member.id());
    if (withdrawn) without_vote.insert(member.slot());
    if (withdrawn || change.failed.contains(member.id())) {
      next.add_outcasts(member.slot());
    } else {
      *next.add_members() = member;
    }
  }
  for (const View::Voter& voter : view.voters()) {
    if (!without_vote.contains(voter.slot())) *next.add_voters() = voter;
  }
  for (const Member& member : joining) Admit(next, member);
  AgreeOnLevels(next);
  return next;
}

Status CheckCandidate(const View& view, const Member& candidate) {
  RETURN_IF_ERROR(CheckVersions(view, candidate));
  const Member* leader = LeaderOf(view);
  if (leader != nullptr && leader->mechanisms() != candidate.mechanisms()) {
    return Invalid(
        "node '%s' would fence by %s, and the cluster fences "
        "by %s; reach the disk in the same way as the others",
        candidate.name(), candidate.mechanisms(), leader->mechanisms());
  }
  for (const Member& member : view.members()) {
    if (member.name() != candidate.name() &&
        member.slot() != candidate.slot()) {
      continue;
    }
    return Refusal(EAGAIN,
                   "the node name '%s' is already in use, on host "
                   "'%s'; choose another with -o node=NAME",
                   member.name(), member.host());
  }
  return OkStatus();
}

}  // namespace covey::cms
