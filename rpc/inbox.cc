#include "rpc/inbox.h"

#include <cerrno>
#include <utility>

namespace covey::rpc {

Status ClosedByPeer() {
  return PosixError(ESHUTDOWN, "the other end closed the channel");
}

Status MessageTooLarge() {
  return PosixError(EMSGSIZE, "a message is too large for the channel");
}

Status BacklogTooLarge() {
  return PosixError(ENOBUFS, "the other end has stopped taking messages");
}

void Inbox::Start(Executor& executor, Channel::Receiver receiver) {
  const std::lock_guard lock(mutex_);
  COVEY_CHECK(executor_ == nullptr);
  executor_ = &executor;
  receiver_ = std::make_shared<Channel::Receiver>(std::move(receiver));
  if (!messages_.empty() || closed_) ScheduleDelivery();
}

void Inbox::Stop() {
  std::unique_lock lock(mutex_);
  stopped_ = true;
  executor_ = nullptr;
  messages_.clear();
  waiting_bytes_ = 0;
  // Its captures may own the channel's peer, so it dies outside the lock.
  const auto receiver = std::move(receiver_);
  Callback when_empty = std::exchange(when_empty_, nullptr);
  lock.unlock();
  if (when_empty) when_empty();
}

uint64_t Inbox::Push(std::vector<std::string> messages) {
  const std::lock_guard lock(mutex_);
  if (stopped_ || closed_) return 0;
  for (std::string& message : messages) {
    waiting_bytes_ += FootprintBytes(message);
    messages_.push_back(std::move(message));
  }
  if (!messages_.empty()) ScheduleDelivery();
  return waiting_bytes_;
}

void Inbox::Close(Status why) {
  const std::lock_guard lock(mutex_);
  if (closed_) return;
  closed_ = std::move(why);
  ScheduleDelivery();
}

void Inbox::WhenEmpty(Callback callback) {
  std::unique_lock lock(mutex_);
  if (messages_.empty()) {
    lock.unlock();
    callback();
  } else {
    when_empty_ = std::move(callback);
  }
}

void Inbox::ScheduleDelivery() {
  if (executor_ == nullptr || std::exchange(scheduled_, true)) return;
  // Under the lock, or the executor could be destroyed after a Stop in between.
  executor_->Post([self = shared_from_this()] { self->Deliver(); });
}

void Inbox::Deliver() {
  std::unique_lock lock(mutex_);
  scheduled_ = false;
  waiting_bytes_ = 0;
  std::vector<std::string> messages = std::exchange(messages_, {});
  const std::optional<Status> closed = closed_;
  const auto receiver = receiver_;
  Callback when_empty = std::exchange(when_empty_, nullptr);
  lock.unlock();

  if (when_empty) when_empty();
  for (std::string& message : messages) {
    if (stopped_) return;
    receiver->on_message(std::move(message));
  }
  if (closed && !stopped_) receiver->on_close(*closed);
}

}  // namespace covey::rpc
