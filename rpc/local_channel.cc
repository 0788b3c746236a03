#include "rpc/local_channel.h"

#include "rpc/inbox.h"
#include "rpc/traffic.h"

namespace covey::rpc {
namespace {

class LocalChannel final : public Channel {
 public:
  LocalChannel(std::shared_ptr<Inbox> own, std::shared_ptr<Inbox> peer)
      : own_(std::move(own)), peer_(std::move(peer)) {}
  ~LocalChannel() override {
    own_->Stop();
    peer_->Close(ClosedByPeer());
  }

  void Start(Executor& executor, Receiver receiver) override {
    own_->Start(executor, std::move(receiver));
  }

  void Send(std::string message) override {
    if (message.size() > kMaxMessageBytes) {
      Break(MessageTooLarge());
      return;
    }
    std::vector<std::string> messages;
    messages.push_back(std::move(message));
    if (peer_->Push(std::move(messages)) > kMaxBacklogBytes) {
      Break(BacklogTooLarge());
    }
  }

 private:
  void Break(const Status& why) {
    own_->Close(why);
    peer_->Close(why);
  }

  const std::shared_ptr<Inbox> own_;
  const std::shared_ptr<Inbox> peer_;
};

}  // namespace

std::pair<std::unique_ptr<Channel>, std::unique_ptr<Channel>>
MakeLocalChannels() {
  const auto first = std::make_shared<Inbox>();
  const auto second = std::make_shared<Inbox>();
  return {std::make_unique<LocalChannel>(first, second),
          std::make_unique<LocalChannel>(second, first)};
}

}  // namespace covey::rpc
