// Running programs, with no shell in between.
#pragma once

#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "base/runtime.h"
#include "base/unique_fd.h"

namespace covey::testing {

using Argv = std::vector<std::string>;

struct Outcome {
  std::string command;
  int exit_code = 0;  // 128 plus the signal, if one ended it.
  std::string out;
  std::string err;
};
std::ostream& operator<<(std::ostream& stream, const Outcome& outcome);

// EXPECT_TRUE(Exits(0, ...)) prints the command and its output on a failure.
::testing::AssertionResult Exits(int exit_code, const Outcome& outcome);

// A program in the background. The project's own are first in its PATH.
class Process {
 public:
  explicit Process(const Argv& argv, const std::string& input = "");

  pid_t pid() const { return pid_; }
  // Once at most.
  Outcome Wait();

 private:
  std::string command_;
  // Files and not pipes, which a daemon could keep open.
  UniqueFd out_;
  UniqueFd err_;
  pid_t pid_ = 0;
};

Outcome Execute(const Argv& argv, const std::string& input = "");
// Returns its standard output. Throws unless it exits with 0.
std::string MustExecute(const Argv& argv, const std::string& input = "");

// Names one process, even after it has ended and its number is reused.
class ProcessHandle {
 public:
  explicit ProcessHandle(pid_t pid);

  void Signal(int signal) const;
  bool EndsWithin(Duration limit) const;
  // Throws if it outlasts SIGKILL.
  void KillAndWait() const;

 private:
  UniqueFd fd_;
};

// Those of this process, which include the daemons that its commands left.
std::vector<pid_t> Children();

}  // namespace covey::testing
