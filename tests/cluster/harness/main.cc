// Runs the tests in a child, so that even a crash or an interrupt leaves no
// daemon, mount or image behind.

#include <gmock/gmock.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <iostream>

#include "tests/cluster/harness/sandbox.h"
#include "tests/support/namespaces.h"

namespace covey::testing {
namespace {

int RunTests(const Path& scratch) {
  const char* chosen = getenv("COVEY_PROGRAMS");
  const Path programs =
      chosen != nullptr
          ? chosen
          : std::filesystem::canonical("/proc/self/exe").parent_path() /
                "../bin";
  const std::string path = programs.string() + ":/usr/sbin:/usr/bin:/sbin:/bin";
  MUST(setenv("PATH", path.c_str(), /*replace=*/1));
  MUST(setenv("COVEY_RUN_DIR", (scratch / "run").c_str(), /*replace=*/1));
  MUST(prctl(PR_SET_CHILD_SUBREAPER, 1));
  umask(022);
  return RUN_ALL_TESTS();
}

// Returns its exit code, or 1 as soon as we are told to stop.
int Supervise(pid_t tests, const sigset_t& signals) {
  int signal = 0;
  while (sigwait(&signals, &signal) == 0 && signal == SIGCHLD) {
    int status = 0;
    if (waitpid(tests, &status, WNOHANG) != tests) continue;
    if (WIFEXITED(status)) return WEXITSTATUS(status);
    std::cerr << "The tests were ended by signal " << WTERMSIG(status) << "\n";
    break;
  }
  return 1;
}

int Main() {
  if (const Status status = EnterPrivateNamespaces(); !status.ok()) {
    throw std::runtime_error(MessageOf(status));
  }
  const Path scratch = MakeSandbox();
  MUST(prctl(PR_SET_CHILD_SUBREAPER, 1));
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGCHLD, SIGHUP, SIGINT, SIGTERM}) {
    sigaddset(&signals, signal);
  }
  MUST(sigprocmask(SIG_BLOCK, &signals, nullptr));

  const pid_t tests = MUST(fork());
  if (tests == 0) {
    MUST(sigprocmask(SIG_UNBLOCK, &signals, nullptr));
    return RunTests(scratch);
  }
  const int exit_code = Supervise(tests, signals);
  ClearSandbox();
  std::filesystem::remove(scratch);
  return exit_code;
}

}  // namespace
}  // namespace covey::testing

int main(int argc, char** argv) try {
  ::testing::InitGoogleMock(&argc, argv);
  return covey::testing::Main();
} catch (const std::exception& error) {
  std::cerr << error.what() << "\n";
  return 1;
}
