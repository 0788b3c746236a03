#include "tokens/token_client.h"

#include <gmock/gmock.h>

#include "tokens/token_server.h"

namespace covey::tokens {
namespace {

using enum Token;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

// Notes what it is asked to do, and leaves the timing to the test.
class ScriptedClient final : public TokenClient {
 public:
  // Returns what it owned before.
  TokenSet Finish() {
    const TokenSet before = FinishReturn();
    Advance();
    return before;
  }

  std::vector<TokenSet> requests;
  std::vector<TokenSet> returns;

 private:
  void SendRequest(TokenSet needs, TokenSet) override {
    requests.push_back(needs);
  }
  void BeginReturn(TokenSet keep) override {
    returns.push_back(owned() - keep);
  }
};

class TokenClientTest : public ::testing::Test {
 protected:
  void Offer(TokenSet tokens) { client_->OnGrant(tokens, std::nullopt); }
  void Grant(TokenSet tokens) { client_->OnGrant(tokens, LaneOf(tokens)); }
  void Recall(TokenSet lost) { client_->OnRecall(TokenSet::All() - lost); }

  std::shared_ptr<ScriptedClient> client_ = std::make_shared<ScriptedClient>();
};

TEST_F(TokenClientTest, CachedTokensAreHeldWithoutAMessage) {
  Offer(Write(kAttr) | Read(kSize));
  EXPECT_TRUE(client_->TryHold(Read(kAttr, kSize)));
  EXPECT_TRUE(client_->WaitToHold(Write(kAttr)).await_ready());
  EXPECT_FALSE(client_->TryHold(Write(kSize)));
  EXPECT_EQ(client_->in_use(), TokenSet());
  EXPECT_THAT(client_->requests, IsEmpty());
}

TEST_F(TokenClientTest, RecallWaitsForTheLastHoldAndAdmitsNoNewOne) {
  Offer(Read(kAttr, kSize));
  auto first = client_->TryHold(Read(kAttr));
  auto second = client_->TryHold(Read(kAttr, kSize));
  Recall(Write(kAttr));
  EXPECT_FALSE(client_->TryHold(Read(kAttr)));
  first.reset();
  EXPECT_THAT(client_->returns, IsEmpty());
  second->Keep(Read(kSize));
  EXPECT_THAT(client_->returns, ElementsAre(Read(kAttr)));
  client_->Finish();
  EXPECT_EQ(client_->owned(), Read(kSize));
}

TEST_F(TokenClientTest, DowngradeDoesNotDisturbReaders) {
  Offer(Write(kName));
  const auto reader = client_->TryHold(Read(kName));
  Recall(SharedWrite(kName));
  EXPECT_TRUE(client_->TryHold(Read(kName)));
  EXPECT_EQ(client_->Finish(), Write(kName));
  EXPECT_EQ(client_->owned(), Read(kName));
}

TEST_F(TokenClientTest, AMapTokenIsNeverLoweredToSharedWrite) {
  Offer(Write(kTimes, kExtent));
  auto hold = client_->TryHold(SharedWrite(kExtent));
  Recall(Read(kTimes, kExtent));
  client_->Finish();
  EXPECT_EQ(client_->owned(), SharedWrite(kTimes) | Write(kExtent));
  hold.reset();
  client_->Finish();
  EXPECT_EQ(client_->owned(), SharedWrite(kTimes));
}

TEST_F(TokenClientTest, NewHolderCompletesOneOperationBeforeItYields) {
  Future<Hold> wait = client_->WaitToHold(Write(kName));
  Grant(Write(kName));
  Recall(Write(kName));
  EXPECT_THAT(client_->returns, IsEmpty());
  ASSERT_TRUE(wait.await_ready());
  EXPECT_EQ(wait.await_resume().tokens(), Write(kName));
  EXPECT_THAT(client_->returns, ElementsAre(Write(kName)));
}

TEST_F(TokenClientTest, WaiterForARecalledTokenAsksOnlyAfterTheReturn) {
  Offer(Read(kAttr));
  Recall(Write(kAttr));
  const Future<Hold> wait = client_->WaitToHold(Read(kAttr));
  EXPECT_THAT(client_->requests, IsEmpty());
  client_->Finish();
  EXPECT_THAT(client_->requests, ElementsAre(Read(kAttr)));
}

TEST_F(TokenClientTest, EachLaneHasOneRequestAtATime) {
  const Future<Hold> data = client_->WaitToHold(Read(kIo));
  const Future<Hold> attr = client_->WaitToHold(Read(kAttr));
  const Future<Hold> size = client_->WaitToHold(Read(kSize));
  EXPECT_THAT(client_->requests, ElementsAre(Read(kIo), Read(kAttr)));
  Grant(Read(kAttr));
  EXPECT_THAT(client_->requests,
              ElementsAre(Read(kIo), Read(kAttr), Read(kSize)));
}

TEST_F(TokenClientTest, IoInProgressKeepsRecalledMetadataUntilItMustAsk) {
  Offer(Write(kIo, kSize));
  const auto io = client_->TryHold(Write(kIo));
  Recall(Write(kIo, kSize));
  EXPECT_TRUE(client_->TryHold(Write(kSize)));
  EXPECT_THAT(client_->returns, IsEmpty());
  const Future<Hold> extent = client_->WaitToHold(Write(kExtent));
  EXPECT_THAT(client_->returns, ElementsAre(Write(kSize)));
}

TEST_F(TokenClientTest, InterruptedWaitGivesWhatThereIsAndALateGrantIsKept) {
  Offer(Read(kAttr));
  Future<Hold> wait = client_->WaitToHold(Read(kAttr, kSize));
  client_->Interrupt();
  ASSERT_TRUE(wait.await_ready());
  EXPECT_EQ(wait.await_resume().tokens(), Read(kAttr));
  Grant(Read(kSize));
  EXPECT_EQ(client_->owned(), Read(kAttr, kSize));
  EXPECT_FALSE(client_->waiting());
}

TEST_F(TokenClientTest, RefusalEndsTheWaitAndAnAbandonedWaitHoldsNothing) {
  Future<Hold> refused = client_->WaitToHold(Read(kAttr));
  client_->OnRefusal(Lane::kMetadata);
  ASSERT_TRUE(refused.await_ready());
  EXPECT_EQ(refused.await_resume().tokens(), TokenSet());
  std::ignore = client_->WaitToHold(Read(kAttr));
  Grant(Read(kAttr));
  EXPECT_EQ(client_->in_use(), TokenSet());
}

TEST_F(TokenClientTest, OnlyIdleReadTokensAreLent) {
  Offer(Read(kExtent, kSize) | Write(kAttr));
  const auto hold = client_->TryHold(Read(kSize));
  EXPECT_EQ(client_->Lend(Write(kExtent, kSize, kAttr)), Read(kExtent));
  EXPECT_FALSE(client_->TryHold(Read(kExtent)));
  Offer(Read(kExtent));
  EXPECT_TRUE(client_->TryHold(Read(kExtent)));
}

TEST_F(TokenClientTest, ExistIsTheLastTokenToGo) {
  Offer(Read(kExist, kAttr, kSize));
  auto hold = client_->TryHold(Read(kSize));
  Recall(TokenSet::All());
  client_->Finish();
  hold.reset();
  EXPECT_THAT(client_->returns, ElementsAre(Read(kAttr), Read(kExist, kSize)));
}

TEST_F(TokenClientTest, BothEndsAgreeHoweverAGrantAndAReturnCross) {
  for (const bool grant_first : {false, true}) {
    client_ = std::make_shared<ScriptedClient>();
    TokenServer server;
    server.Adopt(1, Read(kAttr));
    Offer(Read(kAttr));
    const Future<Hold> wait = client_->WaitToHold(Write(kAttr));
    Recall(Write(kAttr));  // As eviction from the cache does.
    const TokenSet raised = server.Request(1, Write(kAttr)).at(0).tokens;
    if (grant_first) Grant(raised);
    const TokenSet from = client_->Finish();
    std::ignore = server.Return(1, from, client_->owned());
    if (!grant_first) Grant(raised);
    EXPECT_EQ(client_->owned(), server.HeldBy(1));
    // The wait is over, or a second request is on its way.
    EXPECT_EQ(client_->requests.size(), wait.await_ready() ? 1 : 2);
    client_->Interrupt();
  }
}

}  // namespace
}  // namespace covey::tokens
