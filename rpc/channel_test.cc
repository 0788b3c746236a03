// The contract of Channel, on both of its kinds.

#include "base/buffer.h"
#include "rpc/local_channel.h"
#include "rpc/testing.h"

namespace covey::rpc {
namespace {

using testing::FailsWith;

class ChannelTest : public ::testing::TestWithParam<std::string> {
 protected:
  ChannelTest() {
    if (GetParam() == "Local") {
      std::tie(near_, far_) = MakeLocalChannels();
    } else {
      listener_ = std::make_unique<Listener>(CredentialsOfANewCluster());
      near_ = listener_->endpoint->Connect(listener_->address, "test");
      far_ = listener_->accepted.Take();
      if (GetParam() == "Accepted") std::swap(near_, far_);
    }
  }

  std::unique_ptr<Listener> listener_;
  std::unique_ptr<Channel> near_;
  std::unique_ptr<Channel> far_;
};

TEST_P(ChannelTest, CarriesMessagesOfAnySizeInOrderBothWays) {
  Talker near(std::move(near_));
  Talker far(std::move(far_));
  const std::vector<std::string> messages = {
      "one", "", std::string(Channel::kMaxMessageBytes, '\xff'), {'\0'}};
  for (const std::string& message : messages) near.Send(message);
  for (const std::string& message : messages) {
    EXPECT_TRUE(far.received.Take() == message);
  }
  far.Send("reply");
  EXPECT_EQ(near.received.Take(), "reply");
}

TEST_P(ChannelTest,
       DeliversAllThatWasSentBeforeItWasDestroyedOrItsPeerStarted) {
  constexpr int kMessages = 30;  // More than a reader takes before it pauses.
  Talker near(std::move(near_));
  for (int i = 0; i < kMessages; ++i) {
    near.Send(std::string(kMiB, static_cast<char>(i)));
  }
  near.HangUp();

  Talker far(std::move(far_));
  EXPECT_THAT(far.closed.Take(), FailsWith(ESHUTDOWN));
  for (int i = 0; i < kMessages; ++i) EXPECT_EQ(far.received.Take().back(), i);
  far.Send("to nobody");
  EXPECT_TRUE(near.closed.empty());
}

TEST_P(ChannelTest, ACallbackMayDestroyItsChannelAndIsThenTheLast) {
  Talker near(std::move(near_));
  near.Send("message", 3);

  EventLoop loop;
  int calls = 0;
  far_->Start(loop, {[&](const std::string&) {
                       far_.reset();
                       ++calls;
                       loop.Stop();
                     },
                     [&](const Status&) { ++calls; }});
  loop.Run();
  EXPECT_THAT(near.closed.Take(), FailsWith(ESHUTDOWN));
  loop.Stop();
  loop.Run();
  EXPECT_EQ(calls, 1);
}

TEST_P(ChannelTest, AnOversizedMessageClosesBothEnds) {
  Talker near(std::move(near_));
  Talker far(std::move(far_));
  near.Send(std::string(Channel::kMaxMessageBytes + 1, 'x'));
  EXPECT_THAT(near.closed.Take(), FailsWith(EMSGSIZE));
  EXPECT_FALSE(far.closed.Take().ok());
  EXPECT_TRUE(far.received.empty());
}

TEST_P(ChannelTest, APeerThatTakesNothingCannotExhaustMemory) {
  Talker near(std::move(near_));
  near.Send(std::string(kMiB, 'x'), 2 * kMaxBacklogBytes / kMiB);
  EXPECT_THAT(near.closed.Take(), FailsWith(ENOBUFS));
}

INSTANTIATE_TEST_SUITE_P(, ChannelTest,
                         ::testing::Values("Local", "Dialled", "Accepted"),
                         [](const auto& kind) { return kind.param; });

}  // namespace
}  // namespace covey::rpc
