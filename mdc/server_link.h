#pragma once

#include <map>
#include <memory>

#include "base/cancellation.h"
#include "base/future.h"
#include "cms/lease.h"
#include "corpse/client_handle.h"
#include "proto/session.pb.h"

namespace covey::mdc {

// A client's end of its conversation with the server, whichever node that is,
// and the one place that knows whether the client may go on. A call that has
// had no reply is made again to the next server.
class ServerLink final : private corpse::ClientHandle::Client {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    // Everything but replies and failures.
    virtual void OnMessage(const proto::ServerMessage& message) = 0;
    // Before the caller hears of it.
    virtual void OnReply(const proto::Call& call, const Status& status) = 0;
    virtual void OnFailure() = 0;
    // Returns once a client that has failed has no I/O under way.
    virtual Task<> WaitUntilStopped() = 0;
    // Fills in what the client holds, and sends its token requests again.
    virtual void Describe(proto::ClientManifest& manifest) = 0;
  };

  struct Pending {
    proto::Call call;
    Promise<StatusOr<proto::Reply>> reply;
    bool cancelled = false;
  };

  ServerLink(Executor& executor, cms::Lease& lease, const proto::Hello& hello,
             Listener& listener);
  ~ServerLink() override { handle_->Release(); }

  const std::shared_ptr<corpse::ClientHandle>& handle() const {
    return handle_;
  }

  // Does nothing after a failure.
  void Send(const proto::ClientMessage& message);
  // Sends the call at once, as number last_call().
  Future<StatusOr<proto::Reply>> Call(proto::Call call);
  void CancelLock(uint64_t call);
  uint64_t last_call() const { return last_call_; }
  const std::map<uint64_t, Pending>& pending() const { return calls_; }
  // The last message, and the only one that is sent after a failure.
  Future<StatusOr<proto::Reply>> SayGoodbye();

  // Whether the client's tokens are good now.
  bool leased() const { return lease_.valid(); }
  // Ends with the client's status, or with EINTR.
  Task<Status> WaitForLease(Cancellation* cancellation);

  // Fails every call with EIO, from now on. The first cause counts.
  void Fail(const Status& cause);
  // After a failure: starts as another client, with another handle.
  void Restart(const proto::Hello& hello);
  const Status& status() const { return status_; }
  uint64_t messages_sent() const { return messages_sent_; }

 private:
  void OnBytes(const std::string& bytes) override;
  Task<> Settle() override;
  std::optional<std::string> Gather() override;
  void OnNoServer(const Status& why) override {
    if (!leaving_ || !calls_.empty()) Fail(why);
  }

  void Transmit(const Pending& pending);

  Executor& executor_;
  cms::Lease& lease_;
  Listener& listener_;
  proto::Hello hello_;
  std::shared_ptr<corpse::ClientHandle> handle_;
  Status status_;
  bool leaving_ = false;
  uint64_t messages_sent_ = 0;
  uint64_t last_call_ = 0;
  std::map<uint64_t, Pending> calls_;
};

}  // namespace covey::mdc
