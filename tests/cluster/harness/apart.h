// Threads that share the test's memory but not its descriptors.
#pragma once

#include <unistd.h>

#include <future>

#include "tests/cluster/harness/files.h"
#include "tests/cluster/harness/process.h"

namespace covey::testing {

// A new thread gets copies of the lowest 64 descriptors whatever it asks for,
// and to close one it would wait for that file's node, which may be stopped.
// While the result is kept, no file gets such a number.
inline std::vector<UniqueFd> OccupyLowDescriptors() {
  constexpr int kAlwaysCopied = 64;
  std::vector<UniqueFd> fds;
  while (fds.empty() || fds.back().get() < kAlwaysCopied) {
    fds.emplace_back(MUST(open("/dev/null", O_RDONLY | O_CLOEXEC)));
  }
  return fds;
}

// Runs `work` as a program of its own: it has only the standard descriptors,
// and is another owner of locks.
template <typename Work>
auto Apart(Work work) {
  return std::async(std::launch::async, [work = std::move(work)] {
    MUST(close_range(STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE));
    return work();
  });
}

template <typename T>
bool EndsWithin(const std::future<T>& work, Duration limit) {
  return work.wait_for(limit) == std::future_status::ready;
}

// A command closes the descriptors that it has inherited, and would wait for
// their nodes to do so. These two inherit none.
inline Outcome ExecuteApart(const Argv& argv) {
  return Apart([&] { return Execute(argv); }).get();
}
inline std::string MustExecuteApart(const Argv& argv,
                                    const std::string& input = "") {
  return Apart([&] { return MustExecute(argv, input); }).get();
}

}  // namespace covey::testing
