#include "tests/disk/wiretap.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include "base/buffer.h"
#include "base/bytes.h"
#include "base/status.h"
#include "disk/scsi.h"

namespace covey::testing {
namespace {

constexpr size_t kHeaderBytes = 48;
constexpr int kCommand = 0x01;
constexpr int kLogin = 0x03;
constexpr int kResponse = 0x21;

UniqueFd SocketAt(uint16_t port, decltype(connect) attach) {
  UniqueFd fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  setsockopt(fd.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  const sockaddr_in address = {
      AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  COVEY_CHECK(attach(fd.get(), reinterpret_cast<const sockaddr*>(&address),
                     sizeof address) == 0);
  return fd;
}

}  // namespace

Wiretap::Wiretap(uint16_t port, uint16_t target_port)
    : target_port_(target_port), listener_(SocketAt(port, bind)) {
  COVEY_CHECK(listen(listener_.get(), SOMAXCONN) == 0);
  thread_ = std::jthread([this] { Run(); });
}

Wiretap::~Wiretap() { stopping_ = true; }

void Wiretap::Replace(std::deque<int> statuses) {
  const std::scoped_lock lock(mutex_);
  statuses_ = std::move(statuses);
}

size_t Wiretap::replacements_left() {
  const std::scoped_lock lock(mutex_);
  return statuses_.size();
}

void Wiretap::Cut() {
  const std::scoped_lock lock(mutex_);
  for (const End& end : ends_) shutdown(end.fd.get(), SHUT_RDWR);
}

std::set<int> Wiretap::opcodes() {
  const std::scoped_lock lock(mutex_);
  return opcodes_;
}

std::set<std::string> Wiretap::sessions() {
  const std::scoped_lock lock(mutex_);
  return sessions_;
}

void Wiretap::Run() {
  while (!stopping_) {
    std::vector<pollfd> watched = {{listener_.get(), POLLIN, 0}};
    for (const End& end : ends_) watched.push_back({end.fd.get(), POLLIN, 0});
    poll(watched.data(), watched.size(), 20);
    const std::scoped_lock lock(mutex_);
    size_t index = 0;
    for (End& end : ends_) {
      if (watched[++index].revents != 0) Relay(end);
    }
    if (watched[0].revents != 0) Accept();
  }
}

void Wiretap::Accept() {
  End& initiator = ends_.emplace_back(
      UniqueFd(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)));
  initiator.peer =
      &ends_.emplace_back(SocketAt(target_port_, connect), "", &initiator);
}

void Wiretap::Relay(End& from) {
  char bytes[64 * kKiB];
  const ssize_t count = read(from.fd.get(), bytes, sizeof bytes);
  if (count <= 0) {
    from.fd = UniqueFd();
    from.peer->fd = UniqueFd();
    return;
  }
  from.received.append(bytes, count);
  while (from.received.size() >= kHeaderBytes) {
    const size_t size = kHeaderBytes + RoundUp(BigAt(from.received, 5, 3), 4);
    if (from.received.size() < size) return;
    std::string pdu = from.received.substr(0, size);
    from.received.erase(0, size);
    if (Inspect(pdu) && !muted_) {
      send(from.peer->fd.get(), pdu.data(), pdu.size(), MSG_NOSIGNAL);
    }
  }
}

bool Wiretap::Inspect(std::string& pdu) {
  const int kind = pdu[0] & 0x3f;
  if (kind == kCommand) opcodes_.insert(pdu[32] & 0xff);
  if (kind == kLogin) sessions_.insert(pdu.substr(8, 6));
  if (kind != kResponse || statuses_.empty()) return true;
  const int status = statuses_.front();
  statuses_.pop_front();
  pdu[3] = static_cast<char>(status);
  return status != kSwallow;
}

}  // namespace covey::testing
