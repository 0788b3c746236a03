// What this folder's tests share.
#pragma once

#include <future>

#include "base/event_loop.h"
#include "rpc/endpoint.h"
#include "tests/support/matchers.h"
#include "tests/support/namespaces.h"

namespace covey::rpc {

inline const auto* const kPrivateNetwork =
    ::testing::AddGlobalTestEnvironment(new testing::PrivateNamespaces);

// Hands values from any thread to the test's.
template <typename T>
class Mailbox {
 public:
  void Put(T value) {
    const std::lock_guard lock(mutex_);
    values_.push_back(std::move(value));
    arrived_.notify_all();
  }
  // Aborts if nothing comes.
  T Take() {
    std::unique_lock lock(mutex_);
    COVEY_CHECK(arrived_.wait_for(lock, 60s, [&] { return !values_.empty(); }));
    T value = std::move(values_.front());
    values_.pop_front();
    return value;
  }
  bool empty() {
    const std::lock_guard lock(mutex_);
    return values_.empty();
  }

 private:
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::deque<T> values_;
};

// A channel, started on a thread of its own, and what it has received.
class Talker {
 public:
  explicit Talker(std::unique_ptr<Channel> channel)
      : channel_(std::move(channel)) {
    Do([this] {
      channel_->Start(
          thread_.loop(),
          {[this](std::string message) { received.Put(std::move(message)); },
           [this](Status why) { closed.Put(std::move(why)); }});
    });
  }
  ~Talker() { HangUp(); }

  void Send(std::string message, uint64_t times = 1) {
    Do([&] {
      for (uint64_t i = 0; i < times; ++i) channel_->Send(message);
    });
  }
  void HangUp() {
    Do([this] { channel_.reset(); });
  }

  Mailbox<std::string> received;
  Mailbox<Status> closed;

 private:
  void Do(Callback callback) {
    std::packaged_task<void()> task(std::move(callback));
    const std::future<void> done = task.get_future();
    thread_.loop().Post(std::move(task));
    done.wait();
  }

  std::unique_ptr<Channel> channel_;
  LoopThread thread_;
};

inline Credentials CredentialsOfANewCluster() {
  return SignNode(MakeAuthority("test").value(), "node").value();
}

// An endpoint, and the channels that it has accepted.
struct Listener {
  explicit Listener(const Credentials& credentials,
                    const ListenOptions& options = {.port = 0})
      : endpoint(Endpoint::Listen(
                     credentials, options,
                     [this](std::string service, std::unique_ptr<Channel> c) {
                       services.Put(std::move(service));
                       accepted.Put(std::move(c));
                     })
                     .value()),
        address(JoinHostPort(options.host, endpoint->port())) {}

  Mailbox<std::string> services;
  Mailbox<std::unique_ptr<Channel>> accepted;
  std::unique_ptr<Endpoint> endpoint;
  std::string address;
};

}  // namespace covey::rpc
