#pragma once

#include <span>
#include <string>
#include <vector>

#include "mdc/client.h"

namespace covey::testing {

// A sentence for each token that two of `clients` own and may not share.
// Clients that have failed do not count.
std::vector<std::string> TokenConflicts(std::span<mdc::Client* const> clients);

}  // namespace covey::testing
