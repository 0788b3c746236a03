#include "tests/cluster/harness/process.h"

#include <poll.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <fstream>

#include "absl/strings/str_join.h"
#include "tests/cluster/harness/files.h"

namespace covey::testing {
namespace {

UniqueFd MemoryFile(const std::string& contents = "") {
  UniqueFd fd(MUST(memfd_create("stdio", MFD_CLOEXEC)));
  MUST(pwrite(fd.get(), contents.data(), contents.size(), 0));
  return fd;
}

std::string ContentsOf(const UniqueFd& fd) {
  return ReadFile("/proc/thread-self/fd/" + std::to_string(fd.get()));
}

}  // namespace

std::ostream& operator<<(std::ostream& stream, const Outcome& outcome) {
  constexpr size_t kMaxShownBytes = 4000;
  return stream << "`" << outcome.command << "` exited with "
                << outcome.exit_code << "\n"
                << outcome.out.substr(0, kMaxShownBytes)
                << outcome.err.substr(0, kMaxShownBytes);
}

::testing::AssertionResult Exits(int exit_code, const Outcome& outcome) {
  return ::testing::AssertionResult(outcome.exit_code == exit_code) << outcome;
}

Process::Process(const Argv& argv, const std::string& input)
    : command_(absl::StrJoin(argv, " ")),
      out_(MemoryFile()),
      err_(MemoryFile()) {
  std::vector<char*> words;
  for (const std::string& word : argv) {
    words.push_back(const_cast<char*>(word.c_str()));
  }
  words.push_back(nullptr);

  const UniqueFd in = MemoryFile(input);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, in.get(), STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, out_.get(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, err_.get(), STDERR_FILENO);
  const int error =
      posix_spawnp(&pid_, words[0], &actions, nullptr, words.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) {
    throw std::system_error(error, std::generic_category(), command_);
  }
}

Outcome Process::Wait() {
  int status = 0;
  MUST(waitpid(pid_, &status, 0));
  return {command_,
          WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status),
          ContentsOf(out_), ContentsOf(err_)};
}

Outcome Execute(const Argv& argv, const std::string& input) {
  return Process(argv, input).Wait();
}

std::string MustExecute(const Argv& argv, const std::string& input) {
  const Outcome outcome = Execute(argv, input);
  if (outcome.exit_code != 0) {
    throw std::runtime_error(::testing::PrintToString(outcome));
  }
  return outcome.out;
}

ProcessHandle::ProcessHandle(pid_t pid)
    : fd_(static_cast<int>(MUST(syscall(SYS_pidfd_open, pid, 0)))) {}

void ProcessHandle::Signal(int signal) const {
  MUST(syscall(SYS_pidfd_send_signal, fd_.get(), signal, nullptr, 0));
}

void ProcessHandle::KillAndWait() const {
  Signal(SIGKILL);
  if (!EndsWithin(30s)) throw std::runtime_error("a process does not end");
}

bool ProcessHandle::EndsWithin(Duration limit) const {
  pollfd ended = {.fd = fd_.get(), .events = POLLIN};
  return poll(&ended, 1, static_cast<int>(limit / 1ms)) == 1;
}

std::vector<pid_t> Children() {
  const std::string ours = "PPid:\t" + std::to_string(getpid());
  std::vector<pid_t> children;
  for (const std::string& name : List("/proc")) {
    if (name.find_first_not_of("0123456789") != std::string::npos) continue;
    std::ifstream status("/proc/" + name + "/status");
    for (std::string line; std::getline(status, line);) {
      if (line == ours) children.push_back(std::stoi(name));
    }
  }
  return children;
}

}  // namespace covey::testing
