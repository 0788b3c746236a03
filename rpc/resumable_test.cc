#include "rpc/resumable.h"

#include <list>

#include "rpc/local_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/sim_runtime.h"

namespace covey::rpc {
namespace {

using ::testing::ElementsAre;

// Joins two channels, until it is destroyed or told to swallow what comes.
class Wire {
 public:
  Wire(Executor& executor, std::unique_ptr<Channel> a,
       std::unique_ptr<Channel> b)
      : ends_{std::move(a), std::move(b)} {
    for (const int i : {0, 1}) {
      ends_.at(i)->Start(executor,
                         {.on_message =
                              [this, i](std::string bytes) {
                                if (!swallowing_)
                                  ends_.at(1 - i)->Send(std::move(bytes));
                              },
                          .on_close = [](const Status&) {}});
    }
  }
  void Swallow() { swallowing_ = true; }

 private:
  std::array<std::unique_ptr<Channel>, 2> ends_;
  bool swallowing_ = false;
};

class ResumableTest : public ::testing::Test {
 protected:
  ResumableTest() {
    near_ = DialResumable([this](int) { return Dial(); });
    near_->Start(sim_, Into(at_near_));
    sim_.RunFor(0s);
  }

  std::unique_ptr<Channel> Dial() {
    auto [near, near_wire] = MakeLocalChannels();
    auto [far, far_wire] = MakeLocalChannels();
    wire_.emplace(sim_, std::move(near_wire), std::move(far_wire));
    if (auto fresh = resumer_.Accept(sim_, 7, std::move(far))) {
      accepted_++;
      far_ = std::move(fresh);
      far_->Start(sim_, Into(at_far_));
    }
    return std::move(near);
  }

  static Channel::Receiver Into(std::vector<std::string>& got) {
    return {.on_message =
                [&got](std::string bytes) { got.push_back(std::move(bytes)); },
            .on_close = [&got](const Status&) { got.emplace_back("closed"); }};
  }

  testing::SimRuntime sim_;
  Resumer resumer_;
  std::optional<Wire> wire_;
  std::vector<std::string> at_near_;
  std::vector<std::string> at_far_;
  int accepted_ = 0;
  std::unique_ptr<Channel> near_;
  std::unique_ptr<Channel> far_;
};

TEST_F(ResumableTest, AResetLosesAndRepeatsNothingInEitherDirection) {
  near_->Send("arrived");
  far_->Send("answered");
  sim_.RunFor(0s);
  wire_->Swallow();
  near_->Send("lost");
  far_->Send("lost too");
  sim_.RunFor(0s);
  wire_.reset();
  sim_.RunFor(1ms);
  EXPECT_THAT(at_far_, ElementsAre("arrived", "lost"));
  EXPECT_THAT(at_near_, ElementsAre("answered", "lost too"));
  EXPECT_EQ(accepted_, 1);
}

TEST_F(ResumableTest, AConnectionThatFallsSilentIsReplaced) {
  wire_->Swallow();
  far_->Send("the dialler does not know of this");
  sim_.RunFor(10s);
  EXPECT_THAT(at_near_, ElementsAre("the dialler does not know of this"));
}

TEST_F(ResumableTest, LastWordsArriveThoughTheConnectionBreaksUnderThem) {
  wire_->Swallow();
  near_->Send("goodbye");
  near_.reset();
  sim_.RunFor(0s);
  wire_.reset();
  sim_.RunFor(1s);
  EXPECT_THAT(at_far_, ElementsAre("goodbye", "closed"));
}

TEST_F(ResumableTest, AChannelClosesOnceThoughItsLastWordsAreSentAgain) {
  near_->Send("goodbye");
  near_.reset();
  sim_.RunFor(0s);
  wire_.reset();
  sim_.RunFor(1s);
  EXPECT_THAT(at_far_, ElementsAre("goodbye", "closed"));
}

TEST_F(ResumableTest, AChannelThatWasClosedIsNotStartedAgain) {
  wire_->Swallow();
  far_.reset();
  sim_.RunFor(10s);
  EXPECT_THAT(at_near_, ElementsAre("closed"));
  EXPECT_EQ(accepted_, 1);
}

TEST_F(ResumableTest, AMessageMayBeLargerThanAConnectionTakes) {
  const std::string large((2 * Channel::kMaxMessageBytes) + 1, 'x');
  near_->Send(large);
  sim_.RunFor(0s);
  EXPECT_TRUE(at_far_ == std::vector{large});
}

}  // namespace
}  // namespace covey::rpc
