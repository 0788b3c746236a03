// The kinds of mechanism that this release has, and a cluster's chain of them.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "fence/entry.h"

namespace covey::fence {

struct Kind {
  enum class Nodes : uint8_t { kAll, kAllOrOne, kOne };

  std::string_view name;
  std::string_view effect;  // On a node that has failed, in plain words.
  Nodes nodes = Nodes::kAll;
  std::vector<std::string_view> required = {};  // Settings.
  std::vector<std::string_view> optional = {};
  bool takes_any = false;  // Other settings are passed on to a program.
  bool has_steps = false;  // It may be in the chain several times.
};

// Those that give the best proof at the least harm come first.
std::span<const Kind> Kinds();
// Null if this release does not know it.
const Kind* FindKind(std::string_view name);
std::string EffectOf(std::string_view kind);

// The chain that is in force, which may be the default one. `reservable` is
// whether the first disk has reservations.
std::vector<Entry> EntriesOf(const disk::Registry& registry, bool reservable);
// The same, step by step.
std::vector<std::vector<Entry>> StepsOf(const disk::Registry& registry,
                                        bool reservable);
// The kind of each step, which is that of its first entry.
std::vector<std::string> ChainOf(const disk::Registry& registry,
                                 bool reservable);

// Whether one of them is by reservations.
bool Reserves(const disk::Registry& registry, bool reservable);
// Whether a fence of that node may have to be lifted before it can return.
bool MayShutOut(const disk::Registry& registry, std::string_view node);

}  // namespace covey::fence
