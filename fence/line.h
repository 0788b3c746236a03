#pragma once

#include <cerrno>
#include <memory>

#include "fence/equipment.h"
#include "rpc/conversation.h"

namespace covey::fence {

// A connection to an arbiter or a gate. Whoever has something to ask takes it,
// and gives it back only with the answer. So one that has failed, or whose
// answer nobody has waited for, is not used again.
class Line {
 public:
  using Call = std::unique_ptr<rpc::Conversation>;

  Line(Executor& executor, Equipment& equipment, std::string address,
       std::string service, std::string secret)
      : executor_(executor),
        equipment_(equipment),
        address_(std::move(address)),
        service_(std::move(service)),
        secret_(std::move(secret)) {}

  const std::string& secret() const { return secret_; }

  StatusOr<Call> Take() {
    if (Call call = std::move(idle_); call && call->closed().ok()) return call;
    ASSIGN_OR_RETURN(auto channel,
                     equipment_.Connect(address_, service_, secret_));
    return std::make_unique<rpc::Conversation>(executor_, std::move(channel));
  }
  void GiveBack(Call call) { idle_ = std::move(call); }

  template <typename Message>
  Task<StatusOr<Message>> Receive(const Call& call) {
    StatusOr<Message> message = co_await call->Receive<Message>();
    if (ErrnoOf(message.status()) != EACCES) co_return message;
    co_return PosixError(EACCES, address_ + " does not know that secret");
  }

 private:
  Executor& executor_;
  Equipment& equipment_;
  const std::string address_;
  const std::string service_;
  const std::string secret_;
  Call idle_;
};

}  // namespace covey::fence
