#include "tests/cluster/harness/child.h"

#include <grp.h>
#include <sys/wait.h>

#include <iostream>

#include "tests/cluster/harness/files.h"

namespace covey::testing {
namespace {

pid_t Fork(const std::function<int()>& work) {
  std::cout.flush();  // Or the child could print it again.
  const pid_t pid = MUST(fork());
  if (pid != 0) return pid;
  try {
    _exit(work());
  } catch (const std::exception& error) {
    std::cerr << "In a child: " << error.what() << "\n";
    _exit(Child::kThrew);
  }
}

}  // namespace

Child::Child(const std::function<int()>& work)
    : pid_(Fork(work)), handle_(pid_) {}

int Child::Wait() const {
  int status = 0;
  MUST(waitpid(pid_, &status, 0));
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

int ErrnoAs(User user, const std::function<int64_t()>& call) {
  const Child child([&] {
    MUST(setgroups(0, nullptr));
    MUST(setgid(user.gid));
    MUST(setuid(user.uid));
    return ErrnoAfter(call());
  });
  return child.Wait();
}

}  // namespace covey::testing
