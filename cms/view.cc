#include "cms/view.h"

#include <algorithm>

#include "base/bytes.h"

namespace covey::cms {
namespace {

template <typename Key, typename Projection>
const Member* Find(const View& view, const Key& key, Projection projection) {
  const auto it = std::ranges::find(view.members(), key, projection);
  return it == view.members().end() ? nullptr : &*it;
}

}  // namespace

Duration TimeoutOf(const disk::Registry& registry) {
  return registry.heartbeat_timeout_ms() == 0
             ? kDefaultHeartbeatTimeout
             : registry.heartbeat_timeout_ms() * 1ms;
}

const Member* LeaderOf(const View& view) {
  return Find(view, true, &Member::server_capable);
}

const Member* FindMember(const View& view, MemberId id) {
  return Find(view, id, &Member::id);
}

const Member* FindMemberNamed(const View& view, std::string_view name) {
  return Find(view, name, &Member::name);
}

const Member* FindMemberIn(const View& view, uint32_t slot) {
  return Find(view, slot, &Member::slot);
}

std::set<MemberId> MemberIds(const View& view) {
  std::set<MemberId> ids;
  for (const Member& member : view.members()) ids.insert(member.id());
  return ids;
}

Slots PresentVoters(const View& view) {
  Slots slots;
  for (const Member& member : view.members()) {
    if (member.server_capable()) slots.insert(member.slot());
  }
  return slots;
}

View Abridge(const View& view) {
  View abridged;
  abridged.set_generation(view.generation());
  abridged.set_stamp(view.stamp());
  *abridged.mutable_voters() = view.voters();
  *abridged.mutable_outcasts() = view.outcasts();
  *abridged.mutable_levels() = view.levels();
  *abridged.mutable_registry() = view.registry();
  for (const Member& member : view.members()) {
    if (member.server_capable()) *abridged.add_members() = member;
  }
  return abridged;
}

proto::Decision DecisionOf(const View& view) {
  proto::Decision decision;
  decision.set_generation(view.generation());
  decision.set_stamp(view.stamp());
  return decision;
}

disk::Roll RollOf(const View& view) {
  disk::Roll roll;
  roll.set_generation(view.generation());
  roll.set_stamp(view.stamp());
  for (const View::Voter& voter : view.voters()) roll.add_voters(voter.slot());
  for (const uint32_t slot : PresentVoters(view)) roll.add_keys(slot);
  for (const Member& member : view.members()) {
    SetBit(*roll.mutable_writers(), member.slot());
  }
  for (const uint32_t slot : view.outcasts()) {
    SetBit(*roll.mutable_writers(), slot);
  }
  return roll;
}

Slots WritersOf(const disk::Roll& roll) {
  Slots slots;
  for (uint32_t slot = 0; slot < roll.writers().size() * 8; slot++) {
    if (BitAt(roll.writers(), slot)) slots.insert(slot);
  }
  return slots;
}

}  // namespace covey::cms
