#pragma once

#include <functional>
#include <string>

namespace covey {

// Starts each line of the log with what `describe` returns, unless it is null.
// A simulation says in this way who is speaking, and when.
// Requires: no other thread is logging.
void SetLogContext(std::function<std::string()> describe);

}  // namespace covey
