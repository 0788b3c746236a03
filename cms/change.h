// From one membership to the next.
#pragma once

#include <set>
#include <vector>

#include "base/status.h"
#include "cms/view.h"

namespace covey::cms {

struct Change {
  std::set<MemberId> failed;
  std::set<MemberId> withdrawn;
  std::set<MemberId> joining;
  Slots removed;  // Voters that are not members, and lose their votes.
  uint64_t registry_generation = 0;  // 0 if it stays.

  bool operator==(const Change&) const = default;
};

void DropVoter(View& view, uint32_t slot);

// The membership after `change`, with no stamp yet. `joining` are in the order
// of the change, and `fenced` are outcasts of `view` that may be forgotten.
View Apply(const View& view, const Change& change,
           const std::vector<Member>& joining, const Slots& fenced);

// Whether `candidate` may join `view`. EAGAIN if it may once an earlier node of
// its name or slot has gone; any other error is for good.
Status CheckCandidate(const View& view, const Member& candidate);

}  // namespace covey::cms
