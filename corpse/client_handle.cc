#include "corpse/client_handle.h"

#include "base/future.h"

namespace covey::corpse {

void ClientHandle::Send(std::string message) {
  if (channel_) {
    channel_->Send(std::move(message));
  } else if (holding_) {
    held_.push_back(std::move(message));
  }
}

void ClientHandle::Release() {
  client_ = nullptr;
  Detarget();
}

void ClientHandle::Detarget() {
  channel_.reset();
  epoch_.reset();
}

Task<std::optional<std::string>> ClientHandle::Gather() {
  Detarget();
  // So that the tasks which the last messages have woken act on them.
  co_await Yield(executor_);
  if (client_ != nullptr) co_await client_->Settle();
  held_.clear();
  holding_ = client_ != nullptr;
  if (client_ == nullptr) co_return std::nullopt;
  std::optional<std::string> manifest = client_->Gather();
  holding_ = manifest.has_value();
  co_return manifest;
}

void ClientHandle::Retarget(std::unique_ptr<Channel> channel, uint64_t epoch) {
  channel_ = std::move(channel);
  epoch_ = epoch;
  holding_ = false;
  // If it closes the server has gone, and recovery will find another.
  channel_->Start(executor_, {.on_message =
                                  [this](const std::string& bytes) {
                                    client_->OnBytes(bytes);
                                  },
                              .on_close = [](const Status&) {}});
  channel_->Send(greeting_);
  for (std::string& message : std::exchange(held_, {})) {
    channel_->Send(std::move(message));
  }
  if (client_ == nullptr) Detarget();
}

void ClientHandle::Fail(const Status& why) {
  Detarget();
  holding_ = false;
  held_.clear();
  if (client_ != nullptr) client_->OnNoServer(why);
}

}  // namespace covey::corpse
