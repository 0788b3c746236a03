#include "rpc/endpoint.h"

#include <cerrno>
#include <condition_variable>
#include <future>
#include <list>
#include <mutex>
#include <thread>

#include "rpc/address.h"
#include "rpc/call.h"
#include "rpc/stream.h"

namespace covey::rpc {
namespace {

// The two waits of the endpoint's destructor.
constexpr Duration kMaxDrainWait = 1s;
constexpr Duration kMaxShutdownWait = 1s;

}  // namespace

// The engine and its streams, which may have to outlive the endpoint.
class Endpoint::Core {
 public:
  explicit Core(std::unique_ptr<CallEngine> engine)
      : engine_(std::move(engine)) {}

  // Ends every stream. Blocks while a stopped peer leaves a write hanging.
  ~Core() {
    for (const auto& stream : LiveStreams()) stream->End(Destroyed());
    std::unique_lock lock(streams_mutex_);
    stream_gone_.wait(lock, [&] { return streams_.empty(); });
  }

  void Accept(Acceptor on_accept) {
    on_accept_ = std::move(on_accept);
    engine_->Accept([this](std::string service, std::unique_ptr<Call> call) {
      const std::lock_guard lock(accept_mutex_);
      if (on_accept_) {
        on_accept_(std::move(service), Open(std::move(call)));
      } else {
        call->Cancel();
      }
    });
  }

  std::unique_ptr<Channel> Open(std::unique_ptr<Call> call) {
    std::unique_lock lock(streams_mutex_);
    const auto place = streams_.emplace(streams_.end());
    const std::shared_ptr<Stream> stream(
        new Stream(std::move(call), traffic_), [this, place](Stream* ended) {
          delete ended;
          const std::lock_guard relock(streams_mutex_);
          streams_.erase(place);
          stream_gone_.notify_all();
        });
    *place = stream;
    lock.unlock();
    return stream->Open();
  }

  // Stops accepting, ends the streams that still have a channel, and gives the
  // others a while to deliver.
  void Drain() {
    {
      const std::lock_guard lock(accept_mutex_);
      on_accept_ = nullptr;
    }
    for (const auto& stream : LiveStreams()) {
      if (!stream->draining()) stream->End(Destroyed());
    }
    std::unique_lock lock(streams_mutex_);
    stream_gone_.wait_for(lock, kMaxDrainWait,
                          [&] { return streams_.empty(); });
  }

  CallEngine& engine() { return *engine_; }
  const TrafficCounters& traffic() const { return traffic_; }

 private:
  static Status Destroyed() {
    return PosixError(ECANCELED, "this node's endpoint was shut down");
  }

  std::vector<std::shared_ptr<Stream>> LiveStreams() {
    std::vector<std::shared_ptr<Stream>> live;
    const std::lock_guard lock(streams_mutex_);
    for (const std::weak_ptr<Stream>& weak : streams_) {
      if (auto stream = weak.lock()) live.push_back(std::move(stream));
    }
    return live;
  }

  TrafficCounters traffic_;
  std::mutex accept_mutex_;  // Guards on_accept_, also while it runs.
  Acceptor on_accept_;
  std::mutex streams_mutex_;  // Guards streams_.
  std::condition_variable stream_gone_;
  std::list<std::weak_ptr<Stream>> streams_;
  const std::unique_ptr<CallEngine> engine_;  // Last: its thread uses the rest.
};

StatusOr<std::unique_ptr<Endpoint>> Endpoint::Listen(
    std::span<const Credentials> credentials, const ListenOptions& options,
    Acceptor on_accept) {
  auto engine = CallEngine::Listen(credentials, {options.host, options.port});
  if (!engine.ok() && options.or_any_port)
    engine = CallEngine::Listen(credentials, {options.host, 0});
  RETURN_IF_ERROR(engine.status());
  auto core = std::make_unique<Core>(*std::move(engine));
  core->Accept(std::move(on_accept));
  return std::unique_ptr<Endpoint>(new Endpoint(std::move(core)));
}

Endpoint::Endpoint(const Credentials& credentials)
    : Endpoint(std::make_unique<Core>(CallEngine::DialOnly(credentials))) {}

Endpoint::Endpoint(std::unique_ptr<Core> core) : core_(std::move(core)) {}

// gRPC cannot abandon a write to a full socket, and keeps the connection until
// the peer reads or dies. Only then is the thread left behind to finish.
Endpoint::~Endpoint() {
  core_->Drain();
  std::packaged_task<void()> shut_down(
      [core = std::move(core_)]() mutable { core.reset(); });
  const std::future<void> done = shut_down.get_future();
  std::jthread thread(std::move(shut_down));
  if (done.wait_for(kMaxShutdownWait) == std::future_status::timeout) {
    thread.detach();
  }
}

std::unique_ptr<Channel> Endpoint::Connect(const std::string& address,
                                           const std::string& service) {
  return core_->Open(core_->engine().Dial(address, service));
}

uint16_t Endpoint::port() const { return core_->engine().port(); }

Traffic Endpoint::traffic() const {
  const TrafficCounters& counters = core_->traffic();
  return {.bytes_sent = counters.bytes_sent,
          .bytes_received = counters.bytes_received,
          .batches_sent = counters.batches_sent};
}

}  // namespace covey::rpc
