// The engine with a subsystem that only notes its callouts.
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "corpse/leader.h"
#include "rpc/local_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/sim_runtime.h"

namespace covey::corpse {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

// One object, which the youngest member is elected to serve if nobody does.
class Diary final : public Subsystem {
 public:
  Diary(Executor& executor, cms::MemberId self)
      : executor_(executor), self_(self) {}

  Task<std::string> CastVote(const Pass& /*pass*/) override {
    co_return serving_ ? "serving" : "";
  }
  std::vector<Election> Elect(const Pass& /*pass*/,
                              const std::vector<Vote>& votes) override {
    if (std::ranges::count(votes, "serving", &Vote::bytes) > 0) return {};
    Election election;
    election.set_member(votes.back().member->id());
    return {election};
  }
  Task<std::vector<std::string>> Gather(const Pass& /*pass*/,
                                        const Election& /*election*/) override {
    co_return std::vector{absl::StrCat(self_)};
  }
  Task<Status> Reconstruct(const Pass& /*pass*/, const Election& /*election*/,
                           std::vector<std::string> parts) override {
    lines.push_back("reconstruct " + absl::StrJoin(parts, ""));
    co_await Sleep(executor_, 1s);
    co_return OkStatus();
  }
  std::string Instantiate(const Election& /*election*/) override {
    lines.emplace_back("instantiate");
    serving_ = true;
    return {};
  }
  void Retarget(const Election& election) override {
    lines.push_back(absl::StrCat("retarget ", election.member()));
  }
  Task<> Abort() override {
    lines.emplace_back("abort");
    co_return;
  }

  std::vector<std::string> lines;

 private:
  Executor& executor_;
  const cms::MemberId self_;
  bool serving_ = false;
};

class EngineTest : public ::testing::Test, private Leader::World {
 protected:
  struct Node {
    Node(Executor& executor, cms::MemberId id)
        : diary(executor, id), participant(executor, id, [] {}) {
      participant.Register(1, PassKind::kFilesystems, diary);
    }
    Diary diary;
    Participant participant;
  };

  EngineTest() {
    for (const cms::MemberId id : {1, 2, 3}) nodes_.try_emplace(id, sim_, id);
  }

  // The first leads, and the others have failed.
  void Deliver(const std::vector<cms::MemberId>& members) {
    cms::View view;
    view.set_generation(++generation_);
    for (const cms::MemberId id : members) view.add_members()->set_id(id);
    for (const cms::MemberId id : members)
      nodes_.at(id).participant.OnView(view);
    leader_.emplace(sim_.runtime(), static_cast<World&>(*this),
                    nodes_.at(members[0]).participant);
    leader_->OnView(view);
  }
  const std::vector<std::string>& LinesOf(cms::MemberId id) {
    return nodes_.at(id).diary.lines;
  }
  void RunUntilLines(cms::MemberId id, size_t count) {
    while (LinesOf(id).size() < count) ASSERT_TRUE(sim_.Step());
  }

  testing::SimRuntime sim_;
  std::map<cms::MemberId, Node> nodes_;
  Duration time_to_fence_ = 0s;

 private:
  std::unique_ptr<Channel> Connect(const cms::Member& member) override {
    auto [ours, its] = rpc::MakeLocalChannels();
    nodes_.at(member.id()).participant.Accept(std::move(its));
    return std::move(ours);
  }
  Task<Duration> FenceOutcasts() override {
    co_await Sleep(sim_, time_to_fence_);
    co_return 0s;
  }
  void OnRecovered() override {}

  uint64_t generation_ = 0;
  std::optional<Leader> leader_;
};

TEST_F(EngineTest, NothingIsRecoveredUntilTheOutcastsAreFenced) {
  time_to_fence_ = 1h;
  Deliver({1, 2, 3});
  sim_.RunFor(59min);
  EXPECT_THAT(LinesOf(3), IsEmpty());
  EXPECT_FALSE(nodes_.at(2).participant.recovered());
  sim_.RunFor(2min);
  EXPECT_THAT(LinesOf(3),
              ElementsAre("reconstruct 123", "instantiate", "retarget 3"));
  EXPECT_THAT(LinesOf(2), ElementsAre("retarget 3"));
  EXPECT_TRUE(nodes_.at(2).participant.recovered());
}

TEST_F(EngineTest, AFailureBeforeTheInstantiateCommitAbortsThePass) {
  Deliver({1, 2, 3});
  RunUntilLines(3, 1);
  Deliver({2, 3});
  sim_.RunFor(1min);
  EXPECT_THAT(LinesOf(3),
              ElementsAre("reconstruct 123", "abort", "reconstruct 23",
                          "instantiate", "retarget 3"));
}

TEST_F(EngineTest, ANewLeaderCompletesAPassThatOnlyTheServerKnowsIsCommitted) {
  Deliver({1, 2, 3});
  RunUntilLines(3, 2);
  time_to_fence_ = 1h;
  Deliver({2, 3});
  sim_.RunFor(1min);
  EXPECT_THAT(LinesOf(3),
              ElementsAre("reconstruct 123", "instantiate", "retarget 3"));
  EXPECT_THAT(LinesOf(2), ElementsAre("retarget 3"));
}

TEST_F(EngineTest,
       IfTheNewServerFailsAfterTheRetargetCommitRecoveryBeginsAgain) {
  Deliver({1, 2, 3});
  RunUntilLines(1, 1);
  Deliver({1, 2});
  sim_.RunFor(1min);
  EXPECT_THAT(LinesOf(2), ElementsAre("retarget 3", "reconstruct 12",
                                      "instantiate", "retarget 2"));
}

}  // namespace
}  // namespace covey::corpse
