#include "gate/group.h"

#include "rpc/local_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/sim_runtime.h"
#include "tests/support/text_proto.h"

namespace covey::gate {
namespace {

using grits::Reply;
using grits::Request;
using ::testing::HasSubstr;

class Storage final : public Resource {
 public:
  explicit Storage(Executor& executor) : executor_(executor) {}
  Task<Status> Apply(Rights wanted) override {
    co_await Sleep(executor_, drain);
    if (status.ok()) rights = FormatRights(wanted);
    co_return status;
  }
  Task<Status> Check() override { co_return OkStatus(); }
  bool remembers() const override { return lasting; }

  std::string rights = "a=rw:b=rw:c=rw";
  Duration drain = 1ms;
  Status status;
  bool lasting = false;

 private:
  Executor& executor_;
};

class GroupTest : public ::testing::Test {
 protected:
  // Both ends of one node's connection.
  struct Caller {
    explicit Caller(GroupTest& test)
        : ends(rpc::MakeLocalChannels()),
          ours(test.sim_, std::move(ends.first)),
          its(test.sim_, std::move(ends.second)),
          sim(test.sim_),
          scope(test.sim_) {
      scope.Spawn(Serve(*test.group_, its));
    }
    static Task<> Serve(Group& group, rpc::Conversation& caller) {
      while (true) {
        Reply reply;
        const Request request = (co_await caller.Receive<Request>()).value();
        *reply.mutable_outcome() = co_await group.Serve(request, caller);
        caller.Send(reply);
      }
    }
    Reply Say(const std::string& text, const std::string& cookie = "cookie") {
      auto request = testing::FromText<Request>(text);
      request.set_cookie(cookie);
      ours.Send(request);
      return sim.RunUntilDone(ours.Receive<Reply>()).value();
    }

    std::pair<std::unique_ptr<Channel>, std::unique_ptr<Channel>> ends;
    rpc::Conversation ours;
    rpc::Conversation its;
    testing::SimRuntime& sim;
    Scope scope;
  };

  void Boot(Access posture = grits::NONE) {
    std::vector<std::unique_ptr<Resource>> resources;
    resources.emplace_back(storage_ = new Storage(sim_));
    group_.emplace(
        sim_.runtime(),
        ClusterConfig{
            .cookie = "cookie", .boot = posture, .nodes = {"a", "b", "c"}},
        std::move(resources));
    group_->Boot(/*open=*/false);
    sim_.RunFor(1s);
  }
  // The gate remembers that generation, in which a alone may write.
  void BootAt(const std::string& generation) {
    Boot();
    Caller caller(*this);
    ASSERT_TRUE(caller.Say("attend {}").has_set_me());
    ASSERT_TRUE(IsDone(caller.Say(
        "confirmed { allow: 'a' deny: ['b', 'c'] generation: " + generation +
        "}")));
  }
  static bool IsDone(const Reply& reply) {
    return reply.has_outcome() && reply.outcome().error().empty();
  }

  testing::SimRuntime sim_;
  Storage* storage_ = nullptr;
  std::optional<Group> group_;
};

TEST_F(GroupTest, ASlowFailureOfAResourceThatRemembersIsTriedAgain) {
  BootAt("5");
  storage_->lasting = true;
  storage_->drain = 2 * Group::kBootGrace;  // A routine round queues meanwhile.
  storage_->status = PosixError(EIO, "no restart");
  Caller node(*this);
  EXPECT_FALSE(IsDone(node.Say("deny_self: 'a'")));
  sim_.RunFor(1s);
  EXPECT_THAT(node.Say("get {}").outcome().error(), HasSubstr("no restart"));
  storage_->status = OkStatus();
  sim_.RunFor(1min);
  EXPECT_EQ(storage_->rights, "");
  EXPECT_TRUE(IsDone(node.Say("get {}")));
}

TEST_F(GroupTest, BootsClosedThenTakesItsPostureAndAsksTheFirstToCall) {
  Boot(grits::READ);
  EXPECT_EQ(storage_->rights, "");
  sim_.RunFor(Group::kBootGrace);
  EXPECT_EQ(storage_->rights, "a=ro:b=ro:c=ro");
  Caller leader(*this);
  EXPECT_FALSE(leader.Say("get {}").outcome().has_generation());
  EXPECT_GT(leader.Say("attend {}").set_me().untouched_ns(), 0);
  EXPECT_TRUE(IsDone(leader.Say("confirmed { generation: 5 allow: 'a' }")));
  EXPECT_EQ(storage_->rights, "a=rw:b=ro:c=ro");
  const grits::SetMe again = leader.Say("attend {}").set_me();
  EXPECT_TRUE(again.booting());
  EXPECT_EQ(again.untouched_ns(), 0);
  leader.Say("confirmed { generation: 5 deny: 'b' allow_others: true }");
  EXPECT_EQ(storage_->rights, "a=rw:c=rw");
  EXPECT_TRUE(IsDone(leader.Say("attend {}")));
}

TEST_F(GroupTest, WithNoGenerationRememberedASetIsChallenged) {
  Boot();
  Caller stale(*this);
  for (const char* generation : {"9", "0"}) {
    EXPECT_TRUE(stale
                    .Say(std::string("set { allow: 'b' generation: ") +
                         generation + "}")
                    .has_set_me());
    EXPECT_THAT(stale.Say("no_quorum: 'why'").outcome().error(),
                HasSubstr("why"));
    EXPECT_EQ(storage_->rights, "");
  }
  // Nor does an administrator's order, which has no generation, change that.
  stale.Say("set { allow: 'c' }");
  EXPECT_TRUE(IsDone(stale.Say("confirmed { allow: 'c' }")));
  EXPECT_TRUE(stale.Say("set { generation: 9 allow: 'b' }").has_set_me());
}

TEST_F(GroupTest, ALowerOrRepeatedSetChangesNothingUnlessItIsConfirmed) {
  BootAt("7");
  Caller rival(*this);
  for (const std::string generation : {"6", "7"}) {
    const std::string order =
        "{ allow: 'b' deny: 'a' generation: " + generation + "}";
    EXPECT_TRUE(rival.Say("set " + order).has_set_me());
    EXPECT_FALSE(IsDone(rival.Say("no_quorum: 'lost'")));
    EXPECT_TRUE(rival.Say("set " + order).has_set_me());
    EXPECT_FALSE(IsDone(rival.Say("confirmed " + order, "another cookie")));
    EXPECT_EQ(storage_->rights, "a=rw");
  }
  EXPECT_TRUE(IsDone(rival.Say("set { generation: 8 allow: 'b' deny: 'a' }")));
  EXPECT_EQ(storage_->rights, "b=rw");
}

TEST_F(GroupTest, AfterAWrapAroundAnOldHighGenerationIsNotTakenForNew) {
  BootAt("65535");
  Caller leader(*this);
  EXPECT_TRUE(leader.Say("set { generation: 1 allow: 'b' }").has_set_me());
  EXPECT_EQ(leader.Say("confirmed { generation: 1 allow: 'b' }")
                .outcome()
                .generation(),
            1);
  EXPECT_TRUE(
      Caller(*this).Say("set { generation: 65535 deny: 'b' }").has_set_me());
  EXPECT_EQ(storage_->rights, "a=rw:b=rw");
}

TEST_F(GroupTest, AnAnswerThatALaterOrderHasOvertakenIsAskedForAgain) {
  BootAt("7");
  Caller slow(*this);
  EXPECT_TRUE(slow.Say("set { generation: 7 allow: 'a' }").has_set_me());
  EXPECT_TRUE(
      IsDone(Caller(*this).Say("set { generation: 8 allow: 'b' deny: 'a' }")));
  EXPECT_TRUE(slow.Say("confirmed { generation: 7 allow: 'a' }").has_set_me());
  EXPECT_EQ(storage_->rights, "b=rw");
}

TEST_F(GroupTest, AMemberMayDenyItselfWithNoQuorum) {
  BootAt("7");
  EXPECT_TRUE(IsDone(Caller(*this).Say("deny_self: 'a'")));
  EXPECT_EQ(storage_->rights, "");
}

TEST_F(GroupTest, SetReturnsOnlyOnceTheStorageHasDrainedAndFailsIfItCannot) {
  BootAt("7");
  Caller leader(*this);
  storage_->status = PosixError(EIO, "stuck");
  EXPECT_EQ(leader.Say("set { generation: 8 deny: 'a' }").outcome().error(),
            "stuck");
  storage_->status = OkStatus();
  storage_->drain = 10s;
  const Instant began = sim_.Now();
  EXPECT_TRUE(IsDone(leader.Say("set { generation: 9 deny: 'a' }")));
  EXPECT_GE(sim_.Now() - began, 10s);
  EXPECT_EQ(storage_->rights, "");
}

}  // namespace
}  // namespace covey::gate
