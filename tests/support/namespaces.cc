#include "tests/support/namespaces.h"

#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/socket.h>

#include "base/log.h"
#include "base/unique_fd.h"

namespace covey::testing {

Status EnterPrivateNamespaces() {
  if (unshare(CLONE_NEWNS | CLONE_NEWNET) != 0) {
    return SystemError("this test must run as root, to make namespaces");
  }
  if (mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0) {
    return SystemError("cannot make mounts private");
  }
  const UniqueFd control(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  ifreq loopback = {.ifr_ifrn = {"lo"}, .ifr_ifru = {.ifru_flags = IFF_UP}};
  if (ioctl(control.get(), SIOCSIFFLAGS, &loopback) != 0) {
    return SystemError("cannot bring loopback up");
  }
  return OkStatus();
}

void PrivateNamespaces::SetUp() {
  if (const Status status = EnterPrivateNamespaces(); !status.ok()) {
    LogError("%s", MessageOf(status));
    _exit(1);
  }
}

}  // namespace covey::testing
