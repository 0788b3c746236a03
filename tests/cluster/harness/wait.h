// Waiting for conditions, by polling.
#pragma once

#include <functional>
#include <string>

#include "base/runtime.h"

namespace covey::testing {

// Returns false if `condition` stays false for `limit`.
bool Eventually(const std::function<bool()>& condition, Duration limit = 30s);

// These two ask less often, as their conditions mostly run a command.
// Throws, naming `what`, unless `condition` becomes true.
void Await(const std::string& what, const std::function<bool()>& condition);
// Whether `condition` is true whenever it is asked for that long.
bool Throughout(Duration time, const std::function<bool()>& condition);

}  // namespace covey::testing
