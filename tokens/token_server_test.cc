// TokenSet, and the server's half of the protocol.
#include "tokens/token_server.h"

#include <gmock/gmock.h>

namespace covey::tokens {

void PrintTo(const Message& message, std::ostream* out) {
  *out << "kind " << static_cast<int>(message.kind) << " to " << message.to
       << " {" << message.tokens.ToString() << "} lane "
       << static_cast<int>(message.lane) << (message.alone ? " alone" : "");
}

namespace {

using enum Token;
using Kind = Message::Kind;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

constexpr ClientId kA = 1, kB = 2, kC = 3, kServer = 9;
constexpr std::array kLevels = {Level::kRead, Level::kSharedWrite,
                                Level::kWrite};

Message Grant(ClientId to, TokenSet tokens, bool alone = false) {
  return {Kind::kGrant, to, tokens, LaneOf(tokens), alone};
}
Message Offer(ClientId to, TokenSet tokens) {
  return {Kind::kOffer, to, tokens};
}
Message Recall(ClientId to, TokenSet lost) {
  return {Kind::kRecall, to, TokenSet::All() - lost};
}
Message Notice(Kind kind, ClientId to) { return {.kind = kind, .to = to}; }

TEST(TokenSetTest, LevelsCombineAndTokensStayApart) {
  const TokenSet set = Read(kAttr) | SharedWrite(kTimes) | Write(kSize);
  EXPECT_EQ(set.ToString(), "ATTR:read TIMES:shared-write SIZE:write");
  EXPECT_EQ(Read(kTimes) | SharedWrite(kTimes), Write(kTimes));
  EXPECT_TRUE(set.Covers(Read(kAttr, kSize)));
  EXPECT_FALSE(set.Covers(Read(kTimes)));
  EXPECT_TRUE(set.Touches(Read(kTimes)));
  EXPECT_EQ(set.Only(Read(kTimes, kName)), SharedWrite(kTimes));
  EXPECT_EQ(set.Except(Read(kTimes, kSize)), Read(kAttr));
  EXPECT_EQ(set.Written(), Write(kSize));
  EXPECT_EQ(set.AtWrite(), Write(kAttr, kTimes, kSize));
  EXPECT_EQ(TokenSet::FromBits(UINT32_MAX), TokenSet::All());
}

TEST(TokenServerTest,
     OnlyReadersShareWithReadersAndSharedWritersWithTheirLike) {
  for (const Token token : kAllTokens) {
    for (const Level held : kLevels) {
      for (const Level wanted : kLevels) {
        const TokenSet first(held, {token});
        const TokenSet second(wanted, {token});
        TokenServer server;
        server.Adopt(kA, first);
        std::ignore = server.Request(kB, second);
        std::ignore = server.AcknowledgeCompany(kA);
        const bool shared = held == wanted && held != Level::kWrite;
        EXPECT_EQ(server.HeldBy(kB), shared ? second : TokenSet())
            << first.ToString();
        std::ignore = server.Return(kA, first, {});
        EXPECT_EQ(server.HeldBy(kB), second);
      }
    }
  }
}

TEST(TokenServerTest, WriterIsOnlyDowngradedForAReaderAndAskedOnce) {
  TokenServer server;
  server.Adopt(kA, Write(kAttr, kSize));
  EXPECT_THAT(server.Request(kB, Read(kAttr)),
              ElementsAre(Recall(kA, SharedWrite(kAttr))));
  EXPECT_THAT(server.Request(kC, Read(kAttr)), IsEmpty());
  EXPECT_THAT(
      server.Return(kA, Write(kAttr, kSize), Read(kAttr) | Write(kSize)),
      ElementsAre(Grant(kB, Read(kAttr)), Grant(kC, Read(kAttr))));
}

TEST(TokenServerTest, SetIsGrantedAtOneMomentWithTheWantsThatAreFree) {
  TokenServer server;
  server.Adopt(kA, Write(kAttr, kExtent));
  server.Adopt(kB, Read(kSize));
  EXPECT_THAT(server.Request(kC, Write(kAttr, kSize), Read(kExtent, kName)),
              ElementsAre(Recall(kA, Write(kAttr)), Recall(kB, Read(kSize))));
  EXPECT_THAT(server.Return(kB, Read(kSize), {}), IsEmpty());
  EXPECT_THAT(server.Return(kA, Write(kAttr, kExtent), Write(kExtent)),
              ElementsAre(Grant(kC, Write(kAttr, kSize) | Read(kName))));
}

TEST(TokenServerTest, ReaderDoesNotOvertakeWriterWaitingOnAnEvictedClient) {
  TokenServer server;
  server.Adopt(kA, Read(kName));
  EXPECT_THAT(server.Request(kB, Write(kName)),
              ElementsAre(Recall(kA, Read(kName))));
  EXPECT_THAT(server.Request(kC, Read(kName)), IsEmpty());
  EXPECT_THAT(server.Offer(kC, Read(kName)), IsEmpty());
  EXPECT_THAT(server.Evict(kA), ElementsAre(Grant(kB, Write(kName)),
                                            Recall(kB, SharedWrite(kName))));
  EXPECT_THAT(server.Evict(kC), IsEmpty());
  EXPECT_THAT(server.Evict(kB), IsEmpty());
  EXPECT_TRUE(server.idle());
}

TEST(TokenServerTest, MetadataRequestPassesTheDataLaneButADataRequestDoesNot) {
  TokenServer server;
  server.Adopt(kA, Read(kIo));
  EXPECT_THAT(server.Request(kB, Write(kIo)),
              ElementsAre(Recall(kA, Read(kIo))));
  EXPECT_THAT(server.Request(kC, Read(kIo)), IsEmpty());
  EXPECT_THAT(server.Request(kA, Read(kExtent)),
              ElementsAre(Grant(kA, Read(kExtent))));
}

TEST(TokenServerTest, GrantStandsAgainstAReturnThatCrossedIt) {
  TokenServer server;
  server.Adopt(kA, Read(kAttr, kSize));
  EXPECT_THAT(server.Request(kA, Write(kAttr)),
              ElementsAre(Grant(kA, Write(kAttr))));
  EXPECT_THAT(server.Return(kA, Read(kAttr, kSize), {}), IsEmpty());
  EXPECT_EQ(server.HeldBy(kA), Write(kAttr));
}

TEST(TokenServerTest, ASharedMapTokenIsReturnedBeforeItIsGrantedForReading) {
  TokenServer server;
  server.Adopt(kA, SharedWrite(kSize));
  EXPECT_THAT(server.Offer(kA, Read(kSize)), IsEmpty());
  EXPECT_THAT(server.Request(kA, Write(kSize)),
              ElementsAre(Recall(kA, SharedWrite(kSize))));
  EXPECT_THAT(server.Return(kA, SharedWrite(kSize), {}),
              ElementsAre(Grant(kA, Write(kSize))));
}

TEST(TokenServerTest, ReadAndSharedWriteNeverAddUpToWriteInCompany) {
  TokenServer server;
  server.Adopt(kA, Read(kTimes));
  server.Adopt(kB, SharedWrite(kPageClean));
  std::ignore = server.Request(kB, Read(kTimes));
  EXPECT_THAT(server.Request(kA, SharedWrite(kTimes)),
              ElementsAre(Recall(kA, Read(kTimes)), Recall(kB, Read(kTimes))));
  EXPECT_THAT(server.Return(kA, Read(kTimes), {}), IsEmpty());
  EXPECT_THAT(server.Return(kB, server.HeldBy(kB), {}),
              ElementsAre(Grant(kA, SharedWrite(kTimes))));
}

TEST(TokenServerTest, SoleUserHearsOfCompanyBeforeItArrives) {
  TokenServer server;
  EXPECT_THAT(server.Request(kA, Read(kIoExcl)),
              ElementsAre(Grant(kA, Read(kIoExcl), /*alone=*/true)));
  EXPECT_THAT(server.Offer(kB, Read(kIoExcl)), IsEmpty());
  EXPECT_THAT(server.Request(kB, Read(kIoExcl)),
              ElementsAre(Notice(Kind::kCompany, kA)));
  EXPECT_THAT(server.AcknowledgeCompany(kA),
              ElementsAre(Grant(kB, Read(kIoExcl))));
  EXPECT_THAT(server.Request(kC, Read(kIoExcl)),
              ElementsAre(Grant(kC, Read(kIoExcl))));
}

TEST(TokenServerTest, ConditionalRecallReachesPresentAndFutureHolders) {
  TokenServer server;
  server.Adopt(kA, Read(kExist));
  EXPECT_THAT(server.RecallIfUnused(),
              ElementsAre(Notice(Kind::kRecallIfUnused, kA)));
  EXPECT_THAT(
      server.Request(kB, Read(kExist)),
      ElementsAre(Grant(kB, Read(kExist)), Notice(Kind::kRecallIfUnused, kB)));
  std::ignore = server.Return(kA, Read(kExist), {});
  EXPECT_FALSE(server.idle());
  std::ignore = server.Return(kB, Read(kExist), {});
  EXPECT_TRUE(server.idle() && server.unlinked());
}

TEST(TokenServerTest, LoanSavesARecallAndIsRepaidAheadOfWaiters) {
  TokenServer server;
  server.Adopt(kA, Read(kExtent));
  EXPECT_THAT(server.Borrow(kServer, Write(kExtent), kA, Read(kExtent)),
              ElementsAre(Grant(kServer, Write(kExtent))));
  std::ignore = server.Request(kB, Write(kExtent));
  EXPECT_THAT(server.Repay(kServer, kA, Read(kExtent)),
              ElementsAre(Offer(kA, Read(kExtent)), Recall(kA, Read(kExtent))));
}

}  // namespace
}  // namespace covey::tokens
