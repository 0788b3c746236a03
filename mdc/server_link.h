#pragma once

#include <map>
#include <memory>

#include "base/future.h"
#include "base/transport.h"
#include "proto/session.pb.h"

namespace covey::mdc {

// A client's end of its conversation with the server, and the one place that
// knows whether the client has failed.
class ServerLink {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    // Everything but replies and failures.
    virtual void OnMessage(const proto::ServerMessage& message) = 0;
    virtual void OnFailure() = 0;
  };

  ServerLink(Executor& executor, std::unique_ptr<Channel> channel,
             const proto::Hello& hello, Listener& listener);

  // Does nothing after a failure.
  void Send(const proto::ClientMessage& message);
  // Sends the call at once, as number last_call().
  Future<StatusOr<proto::Reply>> Call(proto::Call call);
  void CancelLock(uint64_t call);
  uint64_t last_call() const { return last_call_; }
  // The last message, and the only one that is sent after a failure.
  Future<StatusOr<proto::Reply>> SayGoodbye();

  // Fails every call with EIO, from now on. The first cause counts.
  void Fail(const Status& cause);
  const Status& status() const { return status_; }
  uint64_t messages_sent() const { return messages_sent_; }

 private:
  void OnBytes(const std::string& bytes);

  const std::unique_ptr<Channel> channel_;
  Listener& listener_;
  Status status_;
  bool leaving_ = false;
  uint64_t messages_sent_ = 0;
  uint64_t last_call_ = 0;
  std::map<uint64_t, Promise<StatusOr<proto::Reply>>> calls_;
};

}  // namespace covey::mdc
