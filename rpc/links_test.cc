#include "rpc/links.h"

#include <array>

#include "rpc/local_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/sim_runtime.h"

namespace covey::rpc {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

// Node 1 sends to node 2, which answers what it gets.
class LinksTest : public ::testing::Test, Transport, Links::Listener {
 protected:
  LinksTest() { near_.set_patience(1s); }

  void SendEveryTenthOfASecond(int times) {
    for (int i = 0; i < times; i++) {
      near_.Send(2, std::array{"far"}, "ping");
      sim_.RunFor(100ms);
    }
  }

  testing::SimRuntime sim_;
  bool reachable_ = true;
  std::vector<Duration> dialled_at_;
  std::vector<std::string> answers_;
  std::vector<uint64_t> lost_;
  Links near_{sim_.runtime(), *this, 1, *this};
  std::optional<Links> far_{std::in_place, sim_.runtime(),
                            static_cast<Transport&>(*this), 2,
                            static_cast<Links::Listener&>(*this)};

  void ReplaceFarNodeWith(uint64_t id) {
    far_.emplace(sim_.runtime(), static_cast<Transport&>(*this), id,
                 static_cast<Links::Listener&>(*this));
  }

 private:
  std::unique_ptr<Channel> Connect(const std::string&,
                                   const std::string& service) override {
    dialled_at_.push_back(sim_.Now() - start_);
    auto [near, far] = MakeLocalChannels();
    if (reachable_) {
      far_.value().Accept(service, std::move(far));
    } else {
      swallowed_.push_back(std::move(far));
    }
    return std::move(near);
  }
  std::optional<std::string> OnMessage(uint64_t from,
                                       const std::string& bytes) override {
    if (from == 1) return "pong";
    answers_.push_back(bytes);
    return std::nullopt;
  }
  void OnLost(uint64_t peer, bool) override { lost_.push_back(peer); }

  const Instant start_ = sim_.Now();
  std::vector<std::unique_ptr<Channel>> swallowed_;
};

TEST_F(LinksTest, AConnectionThatBringsAnswersIsKept) {
  SendEveryTenthOfASecond(50);

  EXPECT_EQ(answers_.size(), 50);
  EXPECT_THAT(dialled_at_, ElementsAre(0s));
}

TEST_F(LinksTest, ASilentPeerIsDialledLessAndLessOften) {
  reachable_ = false;
  SendEveryTenthOfASecond(120);
  EXPECT_THAT(dialled_at_, ElementsAre(0s, 1s, 3s, 7s, 11s));

  reachable_ = true;
  SendEveryTenthOfASecond(31);
  EXPECT_THAT(answers_, ElementsAre("pong"));
}

TEST_F(LinksTest, AClosedConnectionIsReplacedWithoutAlarm) {
  SendEveryTenthOfASecond(1);
  ReplaceFarNodeWith(2);
  sim_.RunFor(1ms);

  EXPECT_EQ(dialled_at_.size(), 2);
  EXPECT_THAT(lost_, IsEmpty());
}

TEST_F(LinksTest, AnotherNodeAtTheAddressIsNotTakenForThePeer) {
  SendEveryTenthOfASecond(1);
  ReplaceFarNodeWith(3);
  sim_.RunFor(1ms);

  EXPECT_THAT(answers_, ElementsAre("pong"));
  EXPECT_THAT(lost_, ElementsAre(2));
}

}  // namespace
}  // namespace covey::rpc
