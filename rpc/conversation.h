#pragma once

#include <cerrno>
#include <deque>
#include <memory>

#include "base/future.h"
#include "base/transport.h"

namespace covey::rpc {

// A channel on which one task takes turns with the other end, in protocol
// buffers.
class Conversation {
 public:
  Conversation(Executor& executor, std::unique_ptr<Channel> channel)
      : channel_(std::move(channel)) {
    channel_->Start(executor, {.on_message =
                                   [this](std::string bytes) {
                                     unread_.push_back(std::move(bytes));
                                     changed_.NotifyAll();
                                   },
                               .on_close =
                                   [this](Status why) {
                                     closed_ = std::move(why);
                                     changed_.NotifyAll();
                                   }});
  }
  Conversation(const Conversation&) = delete;
  Conversation& operator=(const Conversation&) = delete;

  // Why it has closed, if it has.
  const Status& closed() const { return closed_; }

  void Send(const auto& message) {
    channel_->Send(message.SerializeAsString());
  }

  template <typename Message>
  Task<StatusOr<Message>> Receive() {
    while (unread_.empty() && closed_.ok()) co_await changed_.Wait();
    if (unread_.empty()) co_return closed_;
    Message message;
    const bool parsed = message.ParseFromString(unread_.front());
    unread_.pop_front();
    if (!parsed) co_return PosixError(EPROTO, "it sent a malformed message");
    co_return message;
  }

 private:
  const std::unique_ptr<Channel> channel_;
  std::deque<std::string> unread_;
  Status closed_;
  Signal changed_;
};

}  // namespace covey::rpc
