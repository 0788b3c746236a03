#include "rpc/endpoint.h"

#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include "base/buffer.h"
#include "rpc/call.h"
#include "rpc/door.h"
#include "rpc/testing.h"

namespace covey::rpc {
namespace {

using ::testing::AllOf;
using testing::FailsSaying;
using testing::FailsWith;

UniqueFd LoopbackSocket(uint16_t port, decltype(&connect) connect_or_bind) {
  UniqueFd fd(socket(AF_INET, SOCK_STREAM, 0));
  const int on = 1;
  setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const sockaddr_in address = {.sin_family = AF_INET,
                               .sin_port = htons(port),
                               .sin_addr = {htonl(INADDR_LOOPBACK)}};
  COVEY_CHECK(connect_or_bind(fd.get(),
                              reinterpret_cast<const sockaddr*>(&address),
                              sizeof address) == 0);
  return fd;
}

// Relays one TCP connection. Frozen, it looks like a stopped process to both
// ends; destroyed, like a killed one.
class Relay {
 public:
  static constexpr char kAddress[] = "127.0.0.1:7000";

  explicit Relay(uint16_t to_port) : listener_(LoopbackSocket(7000, bind)) {
    COVEY_CHECK(listen(listener_.get(), 1) == 0);
    thread_ = std::jthread([this, to_port](const std::stop_token& stop) {
      ends_[0] = UniqueFd(accept(listener_.get(), nullptr, nullptr));
      ends_[1] = LoopbackSocket(to_port, connect);
      while (!stop.stop_requested()) Pump();
    });
  }
  void Freeze() { thread_ = {}; }
  void StopListening() { shutdown(listener_.get(), SHUT_RDWR); }

 private:
  void Pump() {
    std::array<pollfd, 2> ready = {
        {{ends_[0].get(), POLLIN, 0}, {ends_[1].get(), POLLIN, 0}}};
    poll(ready.data(), ready.size(), /*timeout=*/10);
    std::array<char, 64 * kKiB> bytes;
    for (const size_t from : {0, 1}) {
      const ssize_t got =
          recv(ends_[from].get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
      if (got > 0) send(ends_[1 - from].get(), bytes.data(), got, MSG_NOSIGNAL);
    }
  }

  UniqueFd listener_;
  std::array<UniqueFd, 2> ends_;
  std::jthread thread_;
};

class EndpointTest : public ::testing::Test {
 protected:
  // The status with which `client`, after trying to send, is turned away.
  static Status Rejection(const Credentials& client, Listener& server) {
    Endpoint endpoint(client);
    Talker talker(endpoint.Connect(server.address, "test"));
    talker.Send("secret");
    Status why = talker.closed.Take();
    EXPECT_TRUE(talker.received.empty());
    EXPECT_TRUE(server.accepted.empty());
    EXPECT_EQ(server.endpoint->traffic().bytes_received, 0);
    return why;
  }

  const Authority authority_ = MakeAuthority("test").value();
  const Credentials member_ = SignNode(authority_, "a").value();
  Listener server_{SignNode(authority_, "b").value()};
  std::unique_ptr<Endpoint> client_ = std::make_unique<Endpoint>(member_);
};

TEST_F(EndpointTest, NamesTheServiceAndLetsTheServerSpeakFirst) {
  Talker client(client_->Connect(server_.address, "metadata/media"));
  EXPECT_EQ(server_.services.Take(), "metadata/media");
  Talker server(server_.accepted.Take());
  server.Send("hello");
  EXPECT_EQ(client.received.Take(), "hello");
}

TEST_F(EndpointTest, BatchesWhatQueuesBehindAWriteAndCountsIt) {
  Talker client(client_->Connect(server_.address, "test"));
  Talker server(server_.accepted.Take());
  client.Send("12345", 10000);
  for (int i = 0; i < 10000; ++i) ASSERT_EQ(server.received.Take(), "12345");

  EXPECT_EQ(client_->traffic().bytes_sent, 50000);
  EXPECT_LT(client_->traffic().batches_sent, 5000);
  EXPECT_EQ(server_.endpoint->traffic().bytes_received, 50000);
}

TEST_F(EndpointTest, EachChannelHasAConnectionOfItsOwn) {
  const auto relay = std::make_unique<Relay>(server_.endpoint->port());
  const Talker first(client_->Connect(Relay::kAddress, "test"));
  const Talker accepted(server_.accepted.Take());
  // With the first connection up but the relay's door shut, only a second
  // connection can be refused.
  relay->StopListening();
  Talker second(client_->Connect(Relay::kAddress, "test"));
  EXPECT_THAT(second.closed.Take(), FailsWith(ECONNREFUSED));
}

TEST_F(EndpointTest, ARefusalIsToldAtOnceAndNotRemembered) {
  const uint16_t port = server_.endpoint->port();
  server_.endpoint.reset();
  Talker refused(client_->Connect(server_.address, "test"));
  EXPECT_THAT(refused.closed.Take(),
              AllOf(FailsWith(ECONNREFUSED), FailsSaying(server_.address)));

  Listener restarted(member_, {.port = port, .or_any_port = false});
  const Talker client(client_->Connect(server_.address, "again"));
  EXPECT_EQ(restarted.services.Take(), "again");
}

TEST_F(EndpointTest, OtherFailuresAreNotTakenForARefusal) {
  // The namespace has no route beyond loopback.
  for (const char* address : {"192.0.2.1:7410", "", "[:1"}) {
    Talker client(client_->Connect(address, "test"));
    EXPECT_THAT(client.closed.Take(), FailsWith(ECONNRESET)) << address;
  }
}

TEST_F(EndpointTest, ABrokenConnectionClosesBothEnds) {
  auto relay = std::make_unique<Relay>(server_.endpoint->port());
  Talker client(client_->Connect(Relay::kAddress, "test"));
  Talker server(server_.accepted.Take());
  relay.reset();
  EXPECT_THAT(client.closed.Take(), FailsWith(ECONNRESET));
  EXPECT_THAT(server.closed.Take(), FailsWith(ECONNRESET));
}

TEST_F(EndpointTest, SharesItsPortWithNobody) {
  const Listener first(member_, {});
  const Listener second(member_, {});
  EXPECT_EQ(first.endpoint->port(), kDefaultPort);
  EXPECT_NE(second.endpoint->port(), kDefaultPort);
  EXPECT_THAT(Endpoint::Listen(member_, {.or_any_port = false}, nullptr),
              AllOf(FailsWith(EADDRINUSE), FailsSaying("127.0.0.1:7410")));
}

TEST_F(EndpointTest, SaysWhyItCannotListen) {
  EXPECT_THAT(Endpoint::Listen(member_, {.host = "192.0.2.1"}, nullptr),
              FailsWith(EADDRNOTAVAIL));
}

TEST_F(EndpointTest, IgnoresProxiesInTheEnvironment) {
  // NOLINTBEGIN(concurrency-mt-unsafe): no other thread is connecting.
  setenv("https_proxy", "http://127.0.0.1:1", /*replace=*/1);
  const Talker client(client_->Connect(server_.address, "direct"));
  EXPECT_EQ(server_.services.Take(), "direct");
  unsetenv("https_proxy");
  // NOLINTEND(concurrency-mt-unsafe)
}

TEST_F(EndpointTest, AClientWithoutACertificateGetsNothing) {
  EXPECT_FALSE(
      Rejection({.authority_pem = member_.authority_pem}, server_).ok());
}

TEST_F(EndpointTest, AClientOfAnotherClusterGetsNothing) {
  Credentials stranger = CredentialsOfANewCluster();
  stranger.authority_pem = member_.authority_pem;  // It would talk to us.
  EXPECT_FALSE(Rejection(stranger, server_).ok());
}

TEST_F(EndpointTest, AServerOfAnotherClusterIsToldNothing) {
  Credentials stranger = CredentialsOfANewCluster();
  stranger.authority_pem = member_.authority_pem;  // It would listen to us.
  Listener impostor(stranger);
  EXPECT_THAT(Rejection(member_, impostor), FailsWith(EACCES));
}

TEST_F(EndpointTest, APlaintextClientGetsNothing) {
  const UniqueFd fd = LoopbackSocket(server_.endpoint->port(), connect);
  constexpr std::string_view kPreface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
  ASSERT_EQ(write(fd.get(), kPreface.data(), kPreface.size()), kPreface.size());
  constexpr char kTlsAlert = 21;
  char first = kTlsAlert;
  recv(fd.get(), &first, 1, 0);
  EXPECT_EQ(first, kTlsAlert) << "the answer is neither a close nor an alert";
  EXPECT_TRUE(server_.accepted.empty());
}

TEST_F(EndpointTest, AConnectionThatSaysNothingIsClosed) {
  const UniqueFd fd = LoopbackSocket(server_.endpoint->port(), connect);
  pollfd closed = {fd.get(), POLLRDHUP, 0};
  EXPECT_EQ(poll(&closed, 1, 3 * kHandshakePatience / 1ms), 1);
}

TEST_F(EndpointTest, AMalformedBatchClosesTheChannel) {
  const auto engine = CallEngine::DialOnly(member_);
  const auto call = engine->Dial(server_.address, "test");
  Mailbox<bool> written;
  call->Write("\x0a\xff", [&](bool ok) { written.Put(ok); });
  written.Take();
  Talker server(server_.accepted.Take());
  EXPECT_THAT(server.closed.Take(), FailsWith(EPROTO));
  call->Cancel();
}

TEST_F(EndpointTest, DestructionDeliversWhatDestroyedChannelsHadSent) {
  Talker(client_->Connect(server_.address, "test")).Send("goodbye");
  client_.reset();
  Talker server(server_.accepted.Take());
  EXPECT_EQ(server.received.Take(), "goodbye");
  EXPECT_THAT(server.closed.Take(), FailsWith(ESHUTDOWN));
}

TEST_F(EndpointTest, ChannelsMayOutliveIt) {
  Talker client(client_->Connect(server_.address, "test"));
  Talker server(server_.accepted.Take());
  server_.endpoint.reset();
  EXPECT_THAT(server.closed.Take(), FailsWith(ECANCELED));
  EXPECT_THAT(client.closed.Take(), FailsWith(ECONNRESET));
  server.Send("to nobody");
}

TEST_F(EndpointTest, DestructionDoesNotWaitForAStoppedPeer) {
  Relay relay(server_.endpoint->port());
  Talker client(client_->Connect(Relay::kAddress, "test"));
  Talker server(server_.accepted.Take());
  // Traffic opens gRPC's windows, so that the sockets will fill up.
  for (int i = 0; i < 20; ++i) {
    client.Send(std::string(4 * kMiB, 'x'));
    server.Send(server.received.Take());
    client.received.Take();
  }
  relay.Freeze();
  client.Send(std::string(4 * kMiB, 'x'), 8);
  server.Send(std::string(4 * kMiB, 'x'), 8);
  client.HangUp();

  for (auto* endpoint : {&client_, &server_.endpoint}) {
    const Instant start = std::chrono::steady_clock::now();
    endpoint->reset();
    EXPECT_LT(std::chrono::steady_clock::now() - start, 5s);
  }
}

TEST_F(EndpointTest, MayBeDestroyedAtAnyMomentOfAConnection) {
  for (int round = 0; round < 100; ++round) {
    Listener server(member_);
    Talker client(client_->Connect(server.address, "test"));
    client.Send("message", 10);
    if (round % 2 == 0)
      Talker(client_->Connect(server.address, "test")).Send("");
    std::this_thread::sleep_for(round * 50us);
    server.endpoint.reset();
    EXPECT_FALSE(client.closed.Take().ok());
  }
}

}  // namespace
}  // namespace covey::rpc
