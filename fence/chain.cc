#include "fence/chain.h"

#include <algorithm>

#include "base/has.h"
#include "fence/agent.h"
#include "fence/evidence.h"
#include "fence/gate.h"
#include "fence/reservation.h"
#include "fence/script.h"
#include "fence/watchdog.h"

namespace covey::fence {

std::span<const Kind> Kinds() {
  using enum Kind::Nodes;
  static const auto& kinds = *new std::vector<Kind>{
      {ReservationMechanism::kKind,
       "the disks refuse the writes of a failed node"},
      {ProcessMechanism::kKind,
       "a failed node's daemon is ended, by a node on the same host"},
      {.name = GateMechanism::kKind,
       .effect = "the storage shuts a failed node out",
       .required = {"address", "cookie"},
       .optional = {"timeout"},
       .has_steps = true},
      {.name = AgentMechanism::kKind,
       .effect = "a failed node's power or port is switched off",
       .nodes = kOne,
       .required = {"agent"},
       .takes_any = true,
       .has_steps = true},
      {.name = ScriptMechanism::kKind,
       .effect = "a program of this site fences a failed node",
       .nodes = kAllOrOne,
       .required = {"path"},
       .takes_any = true,
       .has_steps = true},
      {.name = WatchdogMechanism::kKind,
       .effect = "a node that stops its disk heartbeat has its host reset",
       .nodes = kAllOrOne,
       .optional = {"device", "timeout"}},
      {LeaseMechanism::kKind,
       "a silent node is presumed to have stopped, with no proof"},
      {.name = ManualMechanism::kKind,
       .effect = "recovery waits for covey fence confirm-down",
       .optional = {"command"}}};
  return kinds;
}

const Kind* FindKind(std::string_view name) {
  const auto kinds = Kinds();
  const auto it = std::ranges::find(kinds, name, &Kind::name);
  return it == kinds.end() ? nullptr : &*it;
}

std::string EffectOf(std::string_view kind) {
  const Kind* found = FindKind(kind);
  return std::string(found ? found->effect : "this release does not know it");
}

std::vector<Entry> EntriesOf(const disk::Registry& registry, bool reservable) {
  if (registry.has_fencing()) {
    return {registry.fencing().chain().begin(),
            registry.fencing().chain().end()};
  }
  std::vector<Entry> entries;
  for (const std::string_view kind :
       {ReservationMechanism::kKind, ProcessMechanism::kKind,
        ManualMechanism::kKind}) {
    if (kind == ReservationMechanism::kKind && !reservable) continue;
    entries.emplace_back().set_kind(std::string(kind));
  }
  return entries;
}

std::vector<std::vector<Entry>> StepsOf(const disk::Registry& registry,
                                        bool reservable) {
  std::vector<std::vector<Entry>> steps;
  for (Entry& entry : EntriesOf(registry, reservable)) {
    const auto it = std::ranges::find_if(steps, [&](const auto& step) {
      return StepOf(step.front()) == StepOf(entry);
    });
    (it == steps.end() ? steps.emplace_back() : *it)
        .push_back(std::move(entry));
  }
  return steps;
}

std::vector<std::string> ChainOf(const disk::Registry& registry,
                                 bool reservable) {
  std::vector<std::string> chain;
  for (const auto& step : StepsOf(registry, reservable)) {
    chain.push_back(step.front().kind());
  }
  return chain;
}

bool Reserves(const disk::Registry& registry, bool reservable) {
  return Has(ChainOf(registry, reservable), ReservationMechanism::kKind);
}

bool MayShutOut(const disk::Registry& registry, std::string_view node) {
  return std::ranges::any_of(
      registry.fencing().chain(), [&](const Entry& entry) {
        return Covers(entry, node) && (entry.kind() == GateMechanism::kKind ||
                                       entry.kind() == ScriptMechanism::kKind ||
                                       (entry.kind() == AgentMechanism::kKind &&
                                        AgentMechanism::CutsPort(entry)));
      });
}

}  // namespace covey::fence
