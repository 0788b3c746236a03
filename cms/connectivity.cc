#include "cms/connectivity.h"

#include <algorithm>
#include <bit>
#include <tuple>

namespace covey::cms {
namespace {

// A set of voters. The longest-standing has the highest bit.
using Mask = uint32_t;

Mask Bit(size_t index) { return Mask{1} << index; }

Mask PartitionOf(Mask seed, const std::vector<Mask>& reaches) {
  for (Mask before = 0; before != seed;) {
    before = seed;
    for (size_t i = 0; i < reaches.size(); i++) {
      if ((seed & Bit(i)) != 0) seed |= reaches[i];
    }
  }
  return seed;
}

// Bron and Kerbosch, with a pivot: finds the groups that cannot be added to.
// NOLINTNEXTLINE(misc-no-recursion): no deeper than there are voters.
void FindGroups(const std::vector<Mask>& reaches, Mask group, Mask open,
                Mask tried, std::vector<Mask>& found) {
  if ((open | tried) == 0) {
    found.push_back(group);
    return;
  }
  const Mask near_pivot = reaches[std::countr_zero(open | tried)];
  for (Mask rest = open & ~near_pivot; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    FindGroups(reaches, group | Bit(i), open & reaches[i], tried & reaches[i],
               found);
    open &= ~Bit(i);
    tried |= Bit(i);
  }
}

}  // namespace

bool Connectivity::Complain(uint32_t self, const Slots& silent) {
  if (silent.empty() && !complaints_.contains(self)) return false;
  proto::Complaint& own = complaints_[self];
  if (std::ranges::equal(own.silent(), silent)) return false;
  own.set_slot(self);
  own.set_version(own.version() + 1);
  own.mutable_silent()->Assign(silent.begin(), silent.end());
  return true;
}

bool Connectivity::Merge(const Complaints& complaints) {
  bool changed = false;
  for (const proto::Complaint& complaint : complaints) {
    proto::Complaint& known = complaints_[complaint.slot()];
    if (complaint.version() <= known.version()) continue;
    known = complaint;
    changed = true;
  }
  return changed;
}

void Connectivity::CopyTo(Complaints& complaints) const {
  for (const auto& [slot, complaint] : complaints_) {
    *complaints.Add() = complaint;
  }
}

Slots Connectivity::BestGroup(
    const std::vector<uint32_t>& voters, uint32_t self,
    absl::FunctionRef<bool(const Slots&)> viable) const {
  if (complaints_.empty()) return {voters.begin(), voters.end()};
  const size_t count = voters.size();
  const auto index_of = [&](uint32_t slot) -> size_t {
    return std::find(voters.rbegin(), voters.rend(), slot) - voters.rbegin();
  };
  const auto slots_of = [&](Mask group) {
    Slots slots;
    for (const uint32_t slot : voters) {
      if ((group & Bit(index_of(slot))) != 0) slots.insert(slot);
    }
    return slots;
  };

  std::vector<Mask> reaches(count);
  for (size_t i = 0; i < count; i++) reaches[i] = (Bit(count) - 1) & ~Bit(i);
  std::vector<Mask> accusations;
  for (const auto& [slot, complaint] : complaints_) {
    const size_t from = index_of(slot);
    for (const uint32_t silent : complaint.silent()) {
      const size_t to = index_of(silent);
      if (from == count || to == count) continue;
      reaches[from] &= ~Bit(to);
      reaches[to] &= ~Bit(from);
      accusations.push_back(Bit(to));
    }
  }

  std::vector<Mask> groups;
  FindGroups(reaches, 0, PartitionOf(Bit(index_of(self)), reaches), 0, groups);
  return slots_of(std::ranges::max(groups, {}, [&](Mask group) {
    const auto against = std::ranges::count_if(
        accusations, [&](Mask accused) { return (group & accused) != 0; });
    return std::tuple(viable(slots_of(group)), std::popcount(group), -against,
                      group);
  }));
}

}  // namespace covey::cms
