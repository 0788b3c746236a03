#include "tests/cells/history.h"

#include <array>

#include "absl/strings/str_format.h"
#include "tests/sim/token_conflicts.h"

namespace covey::testing {

Tenure& History::NewTenure(size_t node, Life life, TestMount& mount) {
  return tenures_.emplace_back(Tenure{node, life, &mount});
}

Fact& History::NewFact(Subject subject, const Tenure& author) {
  std::deque<Fact>& facts = facts_[subject];
  return facts.emplace_back(Fact{facts.size(), &author, cache_losses_});
}

History::Standing History::Take(Subject subject) {
  return {facts_[subject].begin(), facts_[subject].end()};
}

void History::OnSeen(Subject subject, const Standing& before, Fact& fact,
                     int stage, const Tenure& reader) {
  const Fact then = fact.id < before.size() ? before[fact.id] : Fact();
  const char* foul = nullptr;
  if (stage > fact.begun) {
    foul = "nobody has done that";
  } else if (stage < then.durable) {
    foul = "what was durable is lost";
  } else if (stage < then.returned && !MayBeLost(fact)) {
    foul = "that is stale, or a survivor has lost it";
  } else if (stage < then.returned && subject == Subject::kRecords &&
             fact.author->vouches_for_log) {
    foul = "it was lost in silence";
  }
  if (foul != nullptr) {
    constexpr std::array kNames = {"record", "file", "block"};
    referee_.Foul(absl::StrFormat("n%d sees %s %d of n%d at stage %d: %s",
                                  reader.node,
                                  kNames.at(static_cast<size_t>(subject)),
                                  fact.id, fact.author->node, stage, foul));
  }
  // An overwrite of data need only have completed before others see it.
  if (&reader != fact.author && subject != Subject::kBlocks) {
    fact.durable = std::max(fact.durable, stage);
  }
}

void History::OnSynced(Subject subject, const Standing& before) {
  for (const Fact& then : before) {
    Fact& fact = facts_[subject][then.id];
    if (!MayBeLost(fact)) fact.durable = std::max(fact.durable, then.returned);
  }
}

void History::CheckTokens() {
  std::vector<mdc::Client*> clients;
  for (const Tenure& tenure : tenures_) {
    if (!IsOver(tenure)) clients.push_back(&tenure.mount->client());
  }
  for (const std::string& conflict : TokenConflicts(clients))
    referee_.Foul(conflict);
}

}  // namespace covey::testing
