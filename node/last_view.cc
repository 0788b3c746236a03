#include "node/last_view.h"

#include "fence/shared_disk.h"

namespace covey::node {

cms::View LastView(disk::Registry registry, const disk::Roll& roll,
                   std::span<const disk::SlotRecord> records) {
  cms::View view;
  view.set_generation(roll.generation());
  registry.clear_authority();
  *view.mutable_registry() = std::move(registry);
  for (const uint32_t slot : roll.voters()) {
    // Nobody will ever come back to a slot that has no name in it.
    if (slot >= records.size() ||
        records[slot].state() == disk::SlotRecord::LEFT ||
        records[slot].state() == disk::SlotRecord::UNUSED) {
      continue;
    }
    cms::View::Voter& voter = *view.add_voters();
    voter.set_slot(slot);
    voter.set_name(fence::NameOf(records[slot], slot));
  }
  return view;
}

}  // namespace covey::node
