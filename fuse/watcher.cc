#include "fuse/watcher.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>

#include <csignal>

#include "absl/strings/str_cat.h"
#include "base/unique_fd.h"

namespace covey::fuse {
namespace {

constexpr int kKernelMinorBits = 20;

UniqueFd OpenAbortFile(dev_t device) {
  const std::string name = absl::StrCat(
      (major(device) << kKernelMinorBits) | minor(device), "/abort");
  constexpr int kFlags = O_WRONLY | O_CLOEXEC;
  UniqueFd file(open(("/sys/fs/fuse/connections/" + name).c_str(), kFlags));
  if (file.valid()) return file;
  // It is not mounted there, so use a mount that nobody else sees.
  const UniqueFd context(fsopen("fusectl", FSOPEN_CLOEXEC));
  if (!context.valid() ||
      fsconfig(context.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0) != 0) {
    return {};
  }
  const UniqueFd root(fsmount(context.get(), FSMOUNT_CLOEXEC, 0));
  return UniqueFd(openat(root.get(), name.c_str(), kFlags));
}

// In the child of a threaded process, so it makes only system calls.
[[noreturn]] void Watch(pid_t daemon, int abort_file, const sigset_t& wake) {
  setsid();  // It must survive a signal to the daemon's process group.
  prctl(PR_SET_NAME, "covey-watcher");
  // The disk's descriptors carry the locks that show the daemon to be alive.
  dup2(abort_file, 0);
  close_range(1, ~0U, 0);
  prctl(PR_SET_PDEATHSIG, SIGUSR1);
  while (getppid() == daemon && sigwaitinfo(&wake, nullptr) < 0) {
  }
  _exit(write(0, "1", 1) == 1 ? 0 : 1);
}

}  // namespace

StatusOr<std::unique_ptr<Watcher>> Watcher::Start(dev_t device) {
  // Opened now, because the numbers of connections are reused.
  const UniqueFd abort_file = OpenAbortFile(device);
  if (!abort_file.valid()) return SystemError("the fusectl filesystem");

  sigset_t wake;
  sigset_t all;
  sigset_t before;
  sigemptyset(&wake);
  sigaddset(&wake, SIGUSR1);
  sigfillset(&all);
  const pid_t daemon = getpid();
  pthread_sigmask(SIG_SETMASK, &all, &before);
  const pid_t child = _Fork();
  if (child == 0) Watch(daemon, abort_file.get(), wake);
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (child < 0) return SystemError("fork");
  return std::unique_ptr<Watcher>(new Watcher(child));
}

Watcher::~Watcher() {
  kill(child_, SIGUSR1);
  kill(child_, SIGCONT);
  waitpid(child_, nullptr, 0);
}

}  // namespace covey::fuse
