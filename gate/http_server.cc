// cpp-httplib parses. Its own connections limit each read, but neither the time
// nor the size of a whole request, so these are ours.
#include "gate/http_server.h"

#include <httplib.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>

#include <atomic>
#include <cerrno>
#include <thread>

#include "base/thread_pool.h"
#include "base/unique_fd.h"
#include "rpc/door.h"

namespace covey::gate {
namespace {

using Context = std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)>;

constexpr int kUnsupportedMedia = 415;

Instant Now() { return std::chrono::steady_clock::now(); }

class LimitedStream final : public httplib::Stream {
 public:
  // `socket` does not block.
  LimitedStream(int socket, SSL_CTX* context)
      : socket_(socket),
        tls_(context != nullptr ? SSL_new(context) : nullptr, SSL_free),
        broken_(context != nullptr && !tls_) {
    if (!tls_) return;
    SSL_set_fd(tls_.get(), socket);
    SSL_set_accept_state(tls_.get());
  }
  ~LimitedStream() override {
    if (tls_) SSL_shutdown(tls_.get());
  }

  // The reply has its own time.
  void Renew() { deadline_ = Now() + HttpServer::kPatience; }
  // Whether a request has been cut short, and so must not be acted on.
  bool broken() const { return broken_; }

  bool is_readable() const override { return true; }
  bool is_writable() const override { return true; }
  ssize_t read(char* bytes, size_t size) override {
    size = std::min(size, HttpServer::kMostRequestBytes - read_bytes_);
    const ssize_t count = size == 0 || broken_ ? -1 : Retry(POLLIN, [&] {
      return tls_ ? SSL_read(tls_.get(), bytes, static_cast<int>(size))
                  : recv(socket_, bytes, size, 0);
    });
    if (count > 0) read_bytes_ += count;
    broken_ = count <= 0;
    return count;
  }
  ssize_t write(const char* bytes, size_t size) override {
    return Retry(POLLOUT, [&] {
      return tls_ ? SSL_write(tls_.get(), bytes, static_cast<int>(size))
                  : send(socket_, bytes, size, MSG_NOSIGNAL);
    });
  }
  void get_remote_ip_and_port(std::string&, int&) const override {}
  void get_local_ip_and_port(std::string&, int&) const override {}
  socket_t socket() const override { return socket_; }

 private:
  ssize_t Retry(int16_t event, const std::function<ssize_t()>& attempt) {
    while (Now() < deadline_) {
      ERR_clear_error();
      const ssize_t count = attempt();
      if (count > 0) return count;
      if (tls_) {
        const int error = SSL_get_error(tls_.get(), static_cast<int>(count));
        if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE)
          break;
        event = error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT;
      } else if (count == 0 || errno != EAGAIN) {
        break;
      }
      pollfd ready = {socket_, event, 0};
      poll(&ready, 1,
           static_cast<int>(std::max<int64_t>((deadline_ - Now()) / 1ms, 1)));
    }
    return -1;
  }

  const int socket_;
  const std::unique_ptr<SSL, decltype(&SSL_free)> tls_;
  bool broken_;
  Instant deadline_ = Now() + HttpServer::kPatience;
  size_t read_bytes_ = 0;
};

// One request and its reply.
class Exchange final : private httplib::Server {
 public:
  Exchange(const HttpServer::Options& options, LimitedStream& stream) {
    const auto show = [](const Page& page, httplib::Response& response) {
      response.status = page.code;
      response.set_header("Cache-Control", "no-store");
      response.set_content(page.body, page.type);
    };
    const Handler serve = [&, show](const auto& request, auto& response) {
      Form form = request.params;
      for (const auto& [key, part] : request.files)
        form.emplace(key, part.content);
      show(stream.broken() ? options.refuse(400, "the request is not whole")
                           : options.serve(request.path, std::move(form)),
           response);
      stream.Renew();
    };
    Get("/.*", serve);
    Post("/.*", serve);
    set_payload_max_length(HttpServer::kMostRequestBytes);
    // What is compressed could be of any size.
    set_pre_routing_handler([](const auto& request, auto& response) {
      if (!request.has_header("Content-Encoding"))
        return HandlerResponse::Unhandled;
      response.status = kUnsupportedMedia;
      return HandlerResponse::Handled;
    });
    set_error_handler(Handler([&, show](const auto&, auto& response) {
      if (!response.body.empty()) return;
      show(options.refuse(response.status,
                          "the request is malformed, or too large"),
           response);
    }));
    bool closed = false;
    process_request(stream, /*close_connection=*/true, closed, nullptr);
  }
};

class Listener final : public HttpServer {
 public:
  Listener(Options options, std::unique_ptr<rpc::Door> door, Context context)
      : options_(std::move(options)),
        context_(std::move(context)),
        door_(std::move(door)) {
    door_->Open([this](UniqueFd caller) { Serve(std::move(caller)); });
  }

 private:
  void Serve(UniqueFd caller) {
    if (connections_ == kMostConnections) return;
    connections_++;
    threads_.Post([this, caller = std::move(caller)] {
      LimitedStream stream(caller.get(), context_.get());
      const Exchange exchange(options_, stream);
      connections_--;
    });
  }

  const Options options_;
  const Context context_;
  std::atomic<int> connections_ = 0;
  ThreadPool threads_{kMostConnections};
  const std::unique_ptr<rpc::Door> door_;
};

}  // namespace

StatusOr<std::unique_ptr<HttpServer>> HttpServer::Start(Options options) {
  Context context(nullptr, SSL_CTX_free);
  if (!options.certificate.empty()) {
    context.reset(SSL_CTX_new(TLS_server_method()));
    if (!context ||
        SSL_CTX_use_certificate_chain_file(context.get(),
                                           options.certificate.c_str()) != 1 ||
        SSL_CTX_use_PrivateKey_file(context.get(), options.key.c_str(),
                                    SSL_FILETYPE_PEM) != 1) {
      return PosixError(EINVAL,
                        options.certificate + " and " + options.key +
                            " are not a certificate and its key, in PEM");
    }
  }
  ASSIGN_OR_RETURN(auto door, rpc::Door::Make(options.listen));
  return std::make_unique<Listener>(std::move(options), std::move(door),
                                    std::move(context));
}

}  // namespace covey::gate
