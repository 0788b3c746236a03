#pragma once

#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/log.h"
#include "base/program.h"

namespace covey::testing {

// Runs a program and returns all that it printed. Aborts unless it succeeds.
inline std::string OutputOf(std::vector<std::string> words) {
  EventLoop loop;
  const StatusOr<ProgramResult> result =
      loop.RunUntilDone(RunProgram(loop, {.words = words, .patience = 2min}));
  const Status status = ExitStatusOf(result);
  if (!status.ok()) LogError("%s failed: %s", words[0], status.message());
  COVEY_CHECK(status.ok());
  return result->output + result->errors;
}

}  // namespace covey::testing
