#include "tests/cells/referee.h"

#include "absl/strings/str_cat.h"
#include "base/log.h"

namespace covey::testing {

void Referee::OnView(const cms::View& view) {
  if (stamps_.try_emplace(view.generation(), view.stamp()).first->second !=
      view.stamp()) {
    Foul(absl::StrCat("two memberships have generation ", view.generation()));
  }
}

void Referee::OnFenced(const cms::View& view) {
  if (view.generation() <= fenced_generation_) return;
  std::set<cms::MemberId> members;
  for (const cms::Member& member : view.members()) {
    members.insert(member.id());
    if (IsCastOut({member.id(), member.admitted()})) {
      Foul(member.name() + " is a member again after it was fenced");
    }
  }
  fenced_generation_ = view.generation();
  spared_ = std::move(members);
}

void Referee::Foul(std::string what) {
  LogError("FOUL: %s", what);
  if (foul_.empty()) foul_ = std::move(what);
}

}  // namespace covey::testing
