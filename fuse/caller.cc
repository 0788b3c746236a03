#include "fuse/caller.h"

#include <csignal>
#include <fstream>

#include "absl/strings/str_cat.h"

namespace covey::fuse {
namespace {

constexpr Duration kOrphanCheckInterval = 200ms;

constexpr uint64_t BitOf(int signal) { return uint64_t{1} << (signal - 1); }

std::ifstream StatusOf(pid_t thread) {
  return std::ifstream(absl::StrCat("/proc/", thread, "/status"));
}

bool HasEnded(pid_t thread) {
  std::ifstream status = StatusOf(thread);
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("State:")) return line.starts_with("State:\tZ");
  }
  return thread != 0;
}

}  // namespace

// Most show as SIGKILL, but not those that dump core.
bool IsBeingKilled(pid_t thread) {
  uint64_t pending = 0;
  uint64_t harmless = BitOf(SIGCHLD) | BitOf(SIGCONT) | BitOf(SIGURG) |
                      BitOf(SIGWINCH) | BitOf(SIGSTOP) | BitOf(SIGTSTP) |
                      BitOf(SIGTTIN) | BitOf(SIGTTOU);
  std::ifstream status = StatusOf(thread);
  for (std::string word; status >> word;) {
    const bool is_pending = word == "SigPnd:" || word == "ShdPnd:";
    const bool is_handled =
        word == "SigBlk:" || word == "SigIgn:" || word == "SigCgt:";
    if (uint64_t bits = 0;
        (is_pending || is_handled) && status >> std::hex >> bits) {
      (is_pending ? pending : harmless) |= bits;
    }
  }
  return (pending & ~harmless) != 0;
}

OrphanWatch::OrphanWatch(Executor& executor, pid_t thread, Callback on_ended)
    : thread_(thread), timer_(executor) {
  LookLater(std::move(on_ended));
}

void OrphanWatch::LookLater(Callback on_ended) {
  timer_.Start(kOrphanCheckInterval,
               [this, then = std::move(on_ended)]() mutable {
                 if (HasEnded(thread_)) {
                   then();
                 } else {
                   LookLater(std::move(then));
                 }
               });
}

}  // namespace covey::fuse
