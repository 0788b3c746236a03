#include "disk/iscsi_socket.h"

#include <fcntl.h>
#include <iscsi/iscsi.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <cerrno>
#include <csignal>
#include <random>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"

namespace covey::disk {
namespace {

constexpr int kMostRedirections = 4;
constexpr Duration kPollInterval = 50ms;
constexpr Duration kLogoutPatience = 200ms;
constexpr int kKeepaliveSeconds = 5;

// The status that libiscsi gave a step, once it has.
using Step = std::optional<int>;

void OnStep(iscsi_context*, int status, void*, void* step) {
  *static_cast<Step*>(step) = status;
}

Status Await(iscsi_context* context, const Step& step,
             absl::FunctionRef<bool()> patient) {
  while (!step) {
    if (!patient()) return PosixError(ETIMEDOUT);
    pollfd socket = {iscsi_get_fd(context),
                     static_cast<int16_t>(iscsi_which_events(context)), 0};
    if (poll(&socket, 1, kPollInterval / 1ms) > 0) {
      RETURN_IF_ERROR(ServiceSocket(context, socket.revents));
    }
  }
  return OkStatus();
}

IscsiContext NewContext(const IscsiUrl& url, const std::string& initiator) {
  IscsiContext owner(iscsi_create_context(initiator.c_str()));
  iscsi_context* context = owner.get();
  COVEY_CHECK(context != nullptr);
  iscsi_set_targetname(context, url.target.c_str());
  iscsi_set_session_type(context, ISCSI_SESSION_NORMAL);
  if (!url.user.empty()) {
    iscsi_set_initiator_username_pwd(context, url.user.c_str(),
                                     url.secret.c_str());
  }
  // Its reconnection would replay writes, over another node's newer data.
  iscsi_set_noautoreconnect(context, 1);
  // With an ISID that was used before, a login would end that session and might
  // inherit its registration.
  std::random_device entropy;
  iscsi_set_isid_random(context, entropy(), entropy());
  // A target may refuse a write before its unsolicited data has been sent, and
  // libiscsi would then send that from a task that no longer exists.
  iscsi_set_initial_r2t(context, ISCSI_INITIAL_R2T_YES);
  iscsi_set_tcp_user_timeout(context, kLongestSilence / 1ms);
  iscsi_set_tcp_keepidle(context, kKeepaliveSeconds);
  iscsi_set_tcp_keepintvl(context, kKeepaliveSeconds);
  return owner;
}

void TuneSocket(int fd) {
  fcntl(fd, F_SETFD, FD_CLOEXEC);
  // Or the kernel would go on delivering writes after they were given up.
  const linger discard = {.l_onoff = 1, .l_linger = 0};
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &discard, sizeof discard);
  // This grows the receive buffer for good, and unlike SO_RCVBUF is not held to
  // the small limit of net.core.rmem_max.
  for (const int bytes : {static_cast<int>(2 * kMostUnreadBytes), 1}) {
    setsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &bytes, sizeof bytes);
  }
}

Status Unreachable(const Status& why) {
  return PosixError(
      ErrnoOf(why),
      absl::StrCat("cannot be reached: ", why.message(),
                   "; check the address, and that the target is running"));
}

Status Connect(iscsi_context* context, const std::string& portal, Step& step,
               absl::FunctionRef<bool()> patient) {
  if (iscsi_connect_async(context, portal.c_str(), OnStep, &step) != 0) {
    const int error = errno;
    return absl::StrContains(iscsi_get_error(context), "resolv")
               ? PosixError(EHOSTUNREACH, "the host's name is not known")
               : PosixError(error == 0 ? EIO : error);
  }
  TuneSocket(iscsi_get_fd(context));
  return Await(context, step, patient);
}

// libiscsi tells the status of a login only in its message.
Status LoginRefused(const std::string& message, const std::string& initiator) {
  const std::string who = "initiator " + Printable(initiator);
  if (message.ends_with("(513)")) {
    return PosixError(EACCES,
                      "refused the login; check the CHAP user and secret");
  }
  if (message.ends_with("(514)")) {
    return PosixError(EACCES,
                      "does not admit " + who + "; allow it on the target");
  }
  if (message.ends_with("(515)")) {
    return PosixError(ENOENT,
                      "names a target that does not exist or is "
                      "hidden from " +
                          who + "; check its name and access list");
  }
  return PosixError(EIO, "refused the login: " + Printable(message));
}

}  // namespace

void DestroyContext::operator()(iscsi_context* context) const {
  iscsi_destroy_context(context);
}

StatusOr<IscsiContext> LogIn(const IscsiUrl& url, const std::string& initiator,
                             absl::FunctionRef<bool()> patient) {
  std::string portal = url.portal;
  for (int hop = 0; hop <= kMostRedirections; hop++) {
    Step connected;
    Step answered;
    IscsiContext owner = NewContext(url, initiator);
    iscsi_context* context = owner.get();
    Status reached = Connect(context, portal, connected, patient);
    if (reached.ok() && iscsi_login_async(context, OnStep, &answered) != 0) {
      return LoginRefused(iscsi_get_error(context), initiator);
    }
    if (reached.ok()) reached = Await(context, answered, patient);
    if (!reached.ok()) return Unreachable(reached);
    if (answered == SCSI_STATUS_GOOD) return owner;
    if (answered != SCSI_STATUS_REDIRECT) {
      return LoginRefused(iscsi_get_error(context), initiator);
    }
    portal = iscsi_get_target_address(context);
  }
  return PosixError(ELOOP, "redirects the login without end; check the target");
}

void LogOut(IscsiContext context) {
  Step answered;
  const Instant limit = std::chrono::steady_clock::now() + kLogoutPatience;
  if (iscsi_logout_async(context.get(), OnStep, &answered) == 0) {
    Await(context.get(), answered, [limit] {
      return std::chrono::steady_clock::now() < limit;
    }).IgnoreError();
  }
  context.reset();  // It may still refer to `answered`.
}

Status ServiceSocket(iscsi_context* context, int events) {
  if ((events & (POLLERR | POLLHUP)) != 0) {
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(iscsi_get_fd(context), SOL_SOCKET, SO_ERROR, &error, &size);
    return PosixError(error == 0 ? ECONNRESET : error);
  }
  // libiscsi sends data with writev, which raises SIGPIPE.
  sigset_t pipe;
  sigset_t before;
  sigemptyset(&pipe);
  sigaddset(&pipe, SIGPIPE);
  pthread_sigmask(SIG_BLOCK, &pipe, &before);
  const int result = iscsi_service(context, events & (POLLIN | POLLOUT));
  if ((events & POLLOUT) != 0) {
    const timespec no_wait = {};
    sigtimedwait(&pipe, nullptr, &no_wait);
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return result == 0 ? OkStatus()
                     : PosixError(ECONNRESET, "the target hung up");
}

bool IsLoopback(iscsi_context* context) {
  union {
    sockaddr any;
    sockaddr_in v4;
    sockaddr_in6 v6;
  } peer = {};
  socklen_t size = sizeof peer;
  if (getpeername(iscsi_get_fd(context), &peer.any, &size) != 0) return false;
  return peer.any.sa_family == AF_INET
             ? ntohl(peer.v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET
             : IN6_IS_ADDR_LOOPBACK(&peer.v6.sin6_addr);
}

}  // namespace covey::disk
