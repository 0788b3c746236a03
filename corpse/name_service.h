#pragma once

#include <map>
#include <optional>

#include "corpse/subsystem.h"

namespace covey::corpse {

// The white pages: which node serves each object. Nothing of it is stored. In
// every recovery the leader rebuilds it from manifests of what each node really
// serves, and gives every node a copy.
class NameService final : public Subsystem {
 public:
  using Name = std::pair<uint32_t, uint64_t>;  // A subsystem and an object.

  explicit NameService(cms::MemberId self) : self_(self) {}

  // None if it has no server.
  std::optional<Election> Find(Name name) const;
  // The objects of a subsystem that have one.
  std::vector<uint64_t> ObjectsOf(uint32_t subsystem) const;

  void Enter(const Election& election);
  void Remove(Name name) { entries_.erase(name); }

  void Freeze(const cms::View& view) override;
  std::vector<Election> Elect(const Pass& pass,
                              const std::vector<Vote>& votes) override;
  Task<std::vector<std::string>> Gather(const Pass& pass,
                                        const Election& election) override;
  Task<Status> Reconstruct(const Pass& pass, const Election& election,
                           std::vector<std::string> parts) override;
  std::string Instantiate(const Election& election) override;
  void Retarget(const Election& election) override;

 private:
  const cms::MemberId self_;
  std::set<cms::MemberId> voters_;
  std::map<Name, Election> entries_;
  proto::Elections rebuilt_;
};

}  // namespace covey::corpse
