#include "mdc/server_link.h"

#include <cerrno>

#include "base/log.h"
#include "model/error.h"

namespace covey::mdc {

ServerLink::ServerLink(Executor& executor, std::unique_ptr<Channel> channel,
                       const proto::Hello& hello, Listener& listener)
    : channel_(std::move(channel)), listener_(listener) {
  channel_->Start(
      executor,
      {.on_message = [this](const std::string& bytes) { OnBytes(bytes); },
       .on_close =
           [this](const Status& why) {
             if (leaving_ && calls_.empty()) return;
             Fail(Annotate(why, "lost the metadata server"));
           }});
  proto::ClientMessage message;
  *message.mutable_hello() = hello;
  Send(message);
}

void ServerLink::Send(const proto::ClientMessage& message) {
  if (!status_.ok() || leaving_) return;
  // Looking at who holds tokens is not part of the filesystem's own traffic.
  if (!message.call().has_describe()) messages_sent_++;
  channel_->Send(message.SerializeAsString());
}

Future<StatusOr<proto::Reply>> ServerLink::Call(proto::Call call) {
  if (!status_.ok()) return Ready(StatusOr<proto::Reply>(status_));
  if (leaving_) return Ready(StatusOr<proto::Reply>(PosixError(ENOTCONN)));
  call.set_id(++last_call_);
  proto::ClientMessage message;
  *message.mutable_call() = std::move(call);
  Send(message);
  return calls_[last_call_].future();
}

void ServerLink::CancelLock(uint64_t call) {
  proto::ClientMessage message;
  message.set_cancel_lock(call);
  Send(message);
}

Future<StatusOr<proto::Reply>> ServerLink::SayGoodbye() {
  proto::ClientMessage message;
  message.mutable_call()->mutable_goodbye();
  if (!status_.ok() && !leaving_) channel_->Send(message.SerializeAsString());
  Future<StatusOr<proto::Reply>> reply = Call(message.call());
  leaving_ = true;
  return reply;
}

void ServerLink::Fail(const Status& cause) {
  if (!status_.ok()) return;
  status_ = PosixError(EIO, MessageOf(cause));
  LogError("the filesystem has stopped: %s", status_.message());
  for (const auto& [id, call] : std::exchange(calls_, {})) call.Set(status_);
  listener_.OnFailure();
}

void ServerLink::OnBytes(const std::string& bytes) {
  if (!status_.ok()) return;
  proto::ServerMessage message;
  if (!message.ParseFromString(bytes)) {
    Fail(PosixError(EPROTO, "the server sent a malformed message"));
  } else if (message.has_failure()) {
    Fail(PosixError(EIO, message.failure()));
  } else if (!message.has_reply()) {
    listener_.OnMessage(message);
  } else if (const auto call = calls_.extract(message.reply().id())) {
    call.mapped().Set(model::Unpack(std::move(*message.mutable_reply())));
  }
}

}  // namespace covey::mdc
