#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "absl/functional/any_invocable.h"
#include "base/status.h"
#include "base/transport.h"
#include "rpc/address.h"
#include "rpc/authority.h"
#include "rpc/traffic.h"

namespace covey::rpc {

constexpr uint16_t kDefaultPort = 7410;

struct ListenOptions {
  // An IPv4 or IPv6 address without brackets. "::" is every address of both.
  std::string host = "127.0.0.1";
  // 0 is any free port.
  uint16_t port = kDefaultPort;
  // Whether to take any free port if `port` is taken.
  bool or_any_port = true;
};

// A node's door to the network: channels over gRPC streams with mutual TLS.
// Only holders of a certificate from the same authority get through, in either
// direction. Thread-safe. Make it after any fork, as it has threads.
//
// A channel's on_close is given one of these, as ErrnoOf:
//   ESHUTDOWN     the other end destroyed its channel; all it sent has arrived
//   ECONNREFUSED  the host answered that nothing listens there
//   EACCES        the TLS handshake failed: it is not of this cluster
//   ECONNRESET    the connection broke, or could not be made for another reason
//   ECANCELED     this endpoint was destroyed
//   EMSGSIZE      a message was too large
//   EPROTO        a batch was malformed
//   ENOBUFS       the peer fell kMaxBacklogBytes behind
// A peer that is merely silent is not noticed: that is membership's job.
class Endpoint final : public Transport {
 public:
  // Takes an accepted channel, which is not yet started. It is called on the
  // endpoint's own thread, so must not block or destroy the endpoint.
  using Acceptor = absl::AnyInvocable<void(std::string service,
                                           std::unique_ptr<Channel> channel)>;

  // `on_accept` may be called before this returns.
  static StatusOr<std::unique_ptr<Endpoint>> Listen(
      const Credentials& credentials, const ListenOptions& options,
      Acceptor on_accept) {
    return Listen(std::span(&credentials, 1), options, std::move(on_accept));
  }
  // Lets in the holders of any of them, and connects with the first.
  static StatusOr<std::unique_ptr<Endpoint>> Listen(
      std::span<const Credentials> credentials, const ListenOptions& options,
      Acceptor on_accept);

  // An endpoint that only connects. Its port is 0.
  explicit Endpoint(const Credentials& credentials);

  // Stops accepting, lets destroyed channels deliver what was sent, and closes
  // the others, which may outlive it. Takes two seconds at most, whatever the
  // peers do.
  ~Endpoint() override;

  // Each channel has a TCP connection of its own, so none delays another.
  // `service` is made of letters, digits and "._-/".
  std::unique_ptr<Channel> Connect(const std::string& address,
                                   const std::string& service) override;

  uint16_t port() const;
  // Over all channels so far.
  Traffic traffic() const;

 private:
  class Core;

  explicit Endpoint(std::unique_ptr<Core> core);

  std::unique_ptr<Core> core_;
};

}  // namespace covey::rpc
