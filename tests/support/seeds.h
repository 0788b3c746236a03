#pragma once

#include <cstdint>
#include <string>

#include "absl/functional/function_ref.h"

namespace covey::testing {

// Calls `run` with the seeds from 1 to `usual`, and fails the test for each
// that returns a foul. The environment can ask for others:
//   COVEY_SEED=N         that one, with the log on
//   COVEY_SEEDS=FROM-TO  those
//   COVEY_LONG=1         from 1 to `thorough`
// Returns how many it ran.
uint64_t RunSeeds(uint64_t usual, uint64_t thorough,
                  absl::FunctionRef<std::string(uint64_t seed)> run);

// Turns the log off, unless COVEY_SEED is set.
void QuietenLog();

}  // namespace covey::testing
