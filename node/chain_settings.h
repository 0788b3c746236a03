// Edits of a cluster's fence chain. None does I/O, and after an error the
// registry is of no further use. `reservable` is whether the first disk has
// reservations.
#pragma once

#include "fence/entry.h"
#include "node/settings.h"

namespace covey::node {

struct NewMechanism {
  std::string kind;
  std::string node = {};
  std::string step = {};
  Names settings = {};  // KEY=VALUE.
};

// Fails unless this release has that kind, and it takes what is given. No error
// quotes what may be a secret.
StatusOr<fence::Entry> ParseMechanism(const NewMechanism& mechanism);

// A new step goes before those that give weaker proof, or do more harm.
Status AddMechanism(disk::Registry& registry, bool reservable,
                    const fence::Entry& entry);
// `names` are of steps or of kinds. With a `node`, only its entries go.
Status RemoveMechanisms(disk::Registry& registry, bool reservable,
                        const Names& names, const std::string& node = {});
// `names` come first, and the others follow as they were.
Status OrderMechanisms(disk::Registry& registry, bool reservable,
                       const Names& names);

}  // namespace covey::node
