#include "corpse/name_service.h"

#include <algorithm>
#include <cerrno>

namespace covey::corpse {

std::optional<Election> NameService::Find(Name name) const {
  const auto it = entries_.find(name);
  return it == entries_.end() ? std::nullopt : std::optional(it->second);
}

std::vector<uint64_t> NameService::ObjectsOf(uint32_t subsystem) const {
  std::vector<uint64_t> objects;
  for (const auto& [name, election] : entries_) {
    if (name.first == subsystem) objects.push_back(name.second);
  }
  return objects;
}

void NameService::Enter(const Election& election) {
  const Name name = {election.subsystem(), election.object()};
  if (voters_.contains(election.member())) {
    entries_[name] = election;
  } else {
    entries_.erase(name);
  }
}

void NameService::Freeze(const cms::View& view) {
  voters_.clear();
  for (const cms::Member& member : view.members()) {
    if (member.server_capable()) voters_.insert(member.id());
  }
  std::erase_if(entries_, [&](const auto& entry) {
    return !voters_.contains(entry.second.member());
  });
}

std::vector<Election> NameService::Elect(const Pass& /*pass*/,
                                         const std::vector<Vote>& votes) {
  const auto oldest = std::ranges::find_if(
      votes, [](const Vote& vote) { return vote.member->server_capable(); });
  Election election;
  election.set_member(oldest->member->id());
  return {election};
}

Task<std::vector<std::string>> NameService::Gather(
    const Pass& /*pass*/, const Election& /*election*/) {
  std::vector<std::string> parts;
  for (const auto& [name, entry] : entries_) {
    if (entry.member() == self_) parts.push_back(entry.SerializeAsString());
  }
  co_return parts;
}

Task<Status> NameService::Reconstruct(const Pass& /*pass*/,
                                      const Election& /*election*/,
                                      std::vector<std::string> parts) {
  rebuilt_.Clear();
  std::set<Name> seen;
  for (const std::string& part : parts) {
    Election& entry = *rebuilt_.add_elections();
    if (!entry.ParseFromString(part)) {
      co_return PosixError(EPROTO, "a malformed manifest");
    }
    COVEY_CHECK(seen.emplace(entry.subsystem(), entry.object()).second);
  }
  co_return OkStatus();
}

std::string NameService::Instantiate(const Election& /*election*/) {
  return rebuilt_.SerializeAsString();
}

// A node's own entries are not the leader's to change: one of its servers may
// have failed since the manifests were gathered.
void NameService::Retarget(const Election& election) {
  proto::Elections table;
  if (!voters_.contains(election.member()) ||
      !table.ParseFromString(election.advice())) {
    return;
  }
  std::erase_if(entries_, [&](const auto& entry) {
    return entry.second.member() != self_;
  });
  for (const Election& entry : table.elections()) {
    if (entry.member() != self_) Enter(entry);
  }
}

}  // namespace covey::corpse
