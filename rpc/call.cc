#include "rpc/call.h"

#include <grpc/grpc.h>
#include <grpcpp/alarm.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/credentials.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <pthread.h>

#include <cerrno>
#include <mutex>
#include <thread>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/transport.h"
#include "rpc/door.h"
#include "rpc/grpc_basics.h"

namespace covey::rpc {
namespace {

constexpr std::string_view kMethodPrefix = "/covey.Node/";
// The largest message of a channel, with room for its batch's framing.
constexpr int kMaxGrpcMessageBytes = Channel::kMaxMessageBytes + 1024;

// Settings of both ends of a connection.
constexpr std::pair<const char*, int> kConnectionSettings[] = {
    {GRPC_ARG_ENABLE_CHANNELZ, 0},
    // gRPC would tune its window by pinging whenever data arrives, which adds
    // half to what heartbeats cost. A large message opens the window anyway.
    {GRPC_ARG_HTTP2_BDP_PROBE, 0},
    // It would inflate a message to any size.
    {GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0},
};

// And of the end that accepts.
constexpr std::pair<const char*, int> kServerSettings[] = {
    {GRPC_ARG_MAX_CONCURRENT_STREAMS, 1},
    {GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, kHandshakePatience / 1ms},
    {GRPC_ARG_MAX_CONNECTION_IDLE_MS, kIdlePatience / 1ms},
};

// gRPC checks the size of a message only once it has all of it.
constexpr size_t kMostBufferedBytes = size_t{1} << 30;

// Every tag on a completion queue is one of these, and the poller deletes it.
using Completion = absl::AnyInvocable<void(bool ok)>;
void* Tag(Completion completion) {
  return new Completion(std::move(completion));
}

// gRPC gives all these one code, and tells them apart only in its text.
Status Explain(const grpc::Status& status, const std::string& address) {
  const std::string& text = status.error_message();
  if (absl::StrContains(text, "Connection refused")) {
    return Annotate(PosixError(ECONNREFUSED), address);
  }
  if (absl::StrContains(text, "Ssl handshake failed")) {
    return PosixError(EACCES, address + " is not a node of this cluster");
  }
  if (absl::StrContains(text, "larger than max"))
    return PosixError(EMSGSIZE, text);
  return PosixError(ECONNRESET, absl::StrCat("no connection to ", address, ": ",
                                             text.empty() ? "closed" : text));
}

// What both ends of a call do alike.
template <typename Context, typename ReaderWriter>
class BasicCall : public Call {
 public:
  using ReadDone = absl::AnyInvocable<void(StatusOr<std::string>)>;

  explicit BasicCall(grpc::CompletionQueue& queue) : queue_(queue) {}

  void Read(ReadDone done) final {
    stream_->Read(&incoming_,
                  Tag([this, done = std::move(done)](bool ok) mutable {
                    if (ok) {
                      done(Flatten(incoming_));
                    } else {
                      ReportEnd(std::move(done));
                    }
                  }));
  }

  void Write(std::string bytes, Completion done) final {
    stream_->Write(ToByteBuffer(bytes), Tag(std::move(done)));
  }

  void After(Duration delay, Callback callback) final {
    alarm_.Set(&queue_, gpr_time_from_nanos(delay.count(), GPR_TIMESPAN),
               Tag([run = std::move(callback)](bool) mutable { run(); }));
  }

  void Cancel() final {
    context_.TryCancel();
    alarm_.Cancel();
  }

 protected:
  virtual void ReportEnd(ReadDone done) = 0;

  grpc::CompletionQueue& queue_;
  Context context_;
  std::unique_ptr<ReaderWriter> stream_;

 private:
  grpc::ByteBuffer incoming_;
  grpc::Alarm alarm_;
};

class DialledCall final
    : public BasicCall<grpc::ClientContext,
                       grpc::GenericClientAsyncReaderWriter> {
 public:
  DialledCall(grpc::CompletionQueue& queue,
              const std::shared_ptr<grpc::Channel>& connection,
              std::string address, const std::string& service)
      : BasicCall(queue),
        address_(std::move(address)),
        method_(std::string(kMethodPrefix) + service) {
    context_.set_initial_metadata_corked(true);  // So StartCall needs no tag.
    stream_ =
        grpc::GenericStub(connection).PrepareCall(&context_, method_, &queue);
    stream_->StartCall(nullptr);
  }

 private:
  void ReportEnd(ReadDone done) override {
    stream_->Finish(&status_, Tag([this, done = std::move(done)](bool) mutable {
      done(Explain(status_, address_));
    }));
  }

  const std::string address_;
  const std::string method_;
  grpc::Status status_;
};

class AcceptedCall final
    : public BasicCall<grpc::GenericServerContext,
                       grpc::GenericServerAsyncReaderWriter> {
 public:
  using BasicCall::BasicCall;

  void Await(grpc::AsyncGenericService& service,
             grpc::ServerCompletionQueue& queue, Completion arrived) {
    stream_ = std::make_unique<grpc::GenericServerAsyncReaderWriter>(&context_);
    service.RequestCall(&context_, stream_.get(), &queue, &queue,
                        Tag(std::move(arrived)));
  }
  const std::string& method() const { return context_.method(); }

 private:
  void ReportEnd(ReadDone done) override {
    done(PosixError(ECONNRESET, "the connection to the other node broke"));
  }
};

class GrpcEngine final : public CallEngine {
 public:
  // Without a door it only dials.
  GrpcEngine(std::span<const Credentials> credentials,
             std::unique_ptr<Door> door)
      : door_(std::move(door)),
        host_name_(credentials[0].host_name),
        client_credentials_(grpc::SslCredentials(
            {.pem_root_certs = credentials[0].authority_pem,
             .pem_private_key = credentials[0].private_key_pem,
             .pem_cert_chain = credentials[0].certificate_pem})) {
    grpc::ServerBuilder builder;
    queue_ = builder.AddCompletionQueue();
    if (door_) StartServer(builder, credentials);
    poller_ = std::jthread([this] { Poll(); });
  }

  ~GrpcEngine() override {
    // gRPC would leak a connection that came after its shutdown.
    door_.reset();
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    if (server_) server_->Shutdown(gpr_inf_past(GPR_CLOCK_MONOTONIC));
    queue_->Shutdown();
  }

  void Accept(Acceptor acceptor) override {
    acceptor_ = std::move(acceptor);
    AcceptNext();
    door_->Open([this](UniqueFd connection) {
      grpc::experimental::ExternalConnectionAcceptor::NewConnectionParameters
          parameters;
      parameters.fd = connection.Release();
      entrance_->HandleNewConnection(&parameters);
    });
  }

  std::unique_ptr<Call> Dial(const std::string& address,
                             const std::string& service) override {
    grpc::ChannelArguments arguments;
    arguments.SetSslTargetNameOverride(host_name_);
    arguments.SetMaxReceiveMessageSize(kMaxGrpcMessageBytes);
    // A pool of its own means a TCP connection, and a back-off, of its own.
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
    arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
    for (const auto& [name, value] : kConnectionSettings) {
      arguments.SetInt(name, value);
    }
    return std::make_unique<DialledCall>(
        *queue_,
        grpc::CreateCustomChannel("dns:///" + address, client_credentials_,
                                  arguments),
        address, service);
  }

  bool serves() const { return server_ != nullptr; }
  uint16_t port() const override { return door_ ? door_->port() : 0; }

 private:
  void StartServer(grpc::ServerBuilder& builder,
                   std::span<const Credentials> credentials) {
    grpc::SslServerCredentialsOptions tls(
        GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
    for (const Credentials& each : credentials) {
      tls.pem_root_certs += each.authority_pem;
      tls.pem_key_cert_pairs.push_back(
          {each.private_key_pem, each.certificate_pem});
    }
    entrance_ = builder.experimental().AddExternalConnectionAcceptor(
        grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
        grpc::SslServerCredentials(tls));
    builder.SetResourceQuota(grpc::ResourceQuota().Resize(kMostBufferedBytes));
    for (const auto& [name, value] : kServerSettings)
      builder.AddChannelArgument(name, value);
    for (const auto& [name, value] : kConnectionSettings) {
      builder.AddChannelArgument(name, value);
    }
    builder.SetMaxReceiveMessageSize(kMaxGrpcMessageBytes);
    builder.RegisterAsyncGenericService(&service_);
    server_ = builder.BuildAndStart();
  }

  void AcceptNext() {
    const std::lock_guard lock(mutex_);
    if (stopping_) return;
    auto call = std::make_unique<AcceptedCall>(*queue_);
    AcceptedCall& waiting = *call;
    waiting.Await(service_, *queue_,
                  [this, call = std::move(call)](bool arrived) mutable {
                    if (arrived) OnArrival(std::move(call));
                  });
  }

  void OnArrival(std::unique_ptr<AcceptedCall> call) {
    AcceptNext();
    if (!call->method().starts_with(kMethodPrefix)) {
      call->Cancel();
      return;
    }
    std::string service = call->method().substr(kMethodPrefix.size());
    acceptor_(std::move(service), std::move(call));
  }

  void Poll() {
    pthread_setname_np(pthread_self(), "covey-rpc");
    void* tag = nullptr;
    bool ok = false;
    while (queue_->Next(&tag, &ok)) {
      const std::unique_ptr<Completion> completion(
          static_cast<Completion*>(tag));
      (*completion)(ok);
    }
  }

  std::unique_ptr<Door> door_;
  const std::string host_name_;
  const std::shared_ptr<grpc::ChannelCredentials> client_credentials_;
  Acceptor acceptor_;
  std::mutex mutex_;  // Keeps an accept from starting after the shutdown.
  bool stopping_ = false;
  std::unique_ptr<grpc::experimental::ExternalConnectionAcceptor> entrance_;
  grpc::AsyncGenericService service_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  std::unique_ptr<grpc::Server> server_;
  std::jthread poller_;
};

}  // namespace

StatusOr<std::unique_ptr<CallEngine>> CallEngine::Listen(
    std::span<const Credentials> credentials, const HostPort& address) {
  InitializeGrpc();
  ASSIGN_OR_RETURN(auto door, Door::Make(address));
  auto engine = std::make_unique<GrpcEngine>(credentials, std::move(door));
  if (!engine->serves())
    return PosixError(EINVAL, "the node's certificate is unusable");
  return engine;
}

std::unique_ptr<CallEngine> CallEngine::DialOnly(
    const Credentials& credentials) {
  InitializeGrpc();
  return std::make_unique<GrpcEngine>(std::span(&credentials, 1), nullptr);
}

}  // namespace covey::rpc
