#include "mds/server.h"

#include "absl/strings/str_format.h"
#include "mds/test_rig.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"

namespace covey::mds {
namespace {

using absl::StrFormat;
using Message = proto::ServerMessage;
using testing::FailsSaying;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;
using tokens::Read;
using enum tokens::Token;

constexpr InodeId kFile = 2;
// Time for a few syncs, but not for the journal to start one unasked.
constexpr Duration kSyncTime = 20ms;

class ServerTest : public ::testing::Test, protected ServerRig {
 protected:
  void SetUp() override { ASSERT_OK(Open(Formatted())); }

  void Say(TestPeer& peer, const std::string& text) {
    Send(peer, testing::FromText<proto::ClientMessage>(text));
  }
  TestPeer& Join() {
    TestPeer& peer = Connect();
    Say(peer, "hello { node: 'n' }");
    return peer;
  }
  proto::Reply Call(TestPeer& peer, const std::string& text,
                    Duration time = kSyncTime) {
    peer.inbox.clear();
    Say(peer, StrFormat("call { id: %d %s }", ++calls_, text));
    sim.RunFor(time);
    return peer.Got(Message::kReply).at(0).reply();
  }
  void Do(TestPeer& peer, const std::string& text) {
    Say(peer, "operation {" + text + "}");
  }
  void Create(TestPeer& peer, InodeId id) {
    Do(peer, StrFormat("create { directory: 1 name: 'f%d' inode: %d initial { "
                       "mode: 0100644 } }",
                       id, id));
  }
  void Ask(TestPeer& peer, InodeId id, TokenSet needs) {
    Say(peer, StrFormat("request { inode: %d needs: %d }", id, needs.bits()));
  }
  void Give(TestPeer& peer, InodeId id, TokenSet from, TokenSet to = {}) {
    Say(peer, StrFormat("returned { inode: %d from: %d to: %d }", id,
                        from.bits(), to.bits()));
  }
  // A client that has made /f2, of `blocks` that start at first_block_.
  TestPeer& JoinWithFile(uint64_t blocks = 4) {
    TestPeer& peer = Join();
    Call(peer, "get_credit {}");
    first_block_ =
        Call(peer, StrFormat("get_space { least_blocks: %d }", blocks))
            .space(0)
            .first_block();
    Create(peer, kFile);
    Do(peer, StrFormat("remap { inode: 2 map { volume_block: %d length_blocks: "
                       "%d } grow_to_bytes: %d }",
                       first_block_, blocks, blocks * kBlockBytes));
    sim.RunFor(1s);
    return peer;
  }
  static proto::Progress ProgressOf(const TestPeer& peer) {
    return peer.Got(Message::kProgress).back().progress();
  }
  static std::string FailureOf(const TestPeer& peer) {
    const auto failures = peer.Got(Message::kFailure);
    return failures.empty() ? "" : failures[0].failure();
  }
  void Damage(const std::string& key, const std::string& value = "\xff") {
    Batch batch;
    batch.Put(key, value);
    ASSERT_OK(store->Apply(batch));
  }
  // Whether every crash now would leave a key that starts with `prefix`.
  bool IsDurable(const std::string& prefix) {
    for (int i = 0; i < 50; i++) {
      const Contents left = store->AfterCrash();
      const auto it = left.lower_bound(prefix);
      if (it == left.end() || !it->first.starts_with(prefix)) return false;
    }
    return true;
  }

  uint64_t first_block_ = 0;
  uint64_t calls_ = 0;
};

TEST_F(ServerTest, OperationIsAnsweredAtOnceAndBecomesDurableUnasked) {
  TestPeer& a = Join();
  Call(a, "get_credit {}");
  Create(a, kFile);
  EXPECT_EQ(ProgressOf(a).applied(), 1);
  EXPECT_EQ(ProgressOf(a).durable(), 0);
  EXPECT_FALSE(IsDurable(Key(Table::kInode, kFile)));
  sim.RunFor(Journal::kCommitDelay + kSyncTime);
  EXPECT_EQ(ProgressOf(a).durable(), 1);
  EXPECT_TRUE(IsDurable(Key(Table::kInode, kFile)));
}

TEST_F(ServerTest, CommitsThatArriveDuringASyncShareTheNextOne) {
  TestPeer& a = Join();
  Call(a, "get_credit {}");
  for (InodeId id = 2; id < 102; id++) {
    Create(a, id);
    Say(a, "commit {}");
  }
  a.inbox.clear();
  sim.RunFor(kSyncTime);
  ASSERT_THAT(a.inbox, SizeIs(2));  // One for each sync.
  EXPECT_EQ(a.inbox[0].progress().durable(), 1);
  EXPECT_EQ(a.inbox[1].progress().durable(), 100);
}

TEST_F(ServerTest, GrantsAreDurableBeforeTheyAreSent) {
  TestPeer& a = Join();
  Say(a, "call { get_space { least_blocks: 4 } }");
  while (a.inbox.empty()) ASSERT_TRUE(sim.Step());
  EXPECT_TRUE(IsDurable(Key(Table::kGranted)));

  a.inbox.clear();
  Say(a, "call { get_credit {} }");
  while (a.inbox.empty()) ASSERT_TRUE(sim.Step());
  const proto::Credit credit = a.inbox[0].reply().credit();
  for (int crash = 0; crash < 10; crash++) {
    ServerRig next;
    ASSERT_OK(next.Open(store->AfterCrash()));
    proto::Superblock superblock;
    ASSERT_TRUE(superblock.ParseFromString(
        next.store->contents().at(Key(Table::kSuperblock))));
    EXPECT_GE(superblock.next_inode(), credit.first_inode() + credit.inodes());
  }
}

TEST_F(ServerTest, FreedSpaceIsReusedOnlyOnceTheFreeIsDurable) {
  TestPeer& a = JoinWithFile();
  Do(a, "remap { inode: 2 unmap { length_blocks: 4 } }");
  EXPECT_GE(Call(a, "get_space { least_blocks: 1 }").space(0).first_block(),
            first_block_ + 4);
  // That grant's sync covered the free.
  EXPECT_EQ(Call(a, "get_space { least_blocks: 4 }").space(0).first_block(),
            first_block_);
}

TEST_F(ServerTest, ShortageTakesBackAnotherClientsSpaceBeforeItGivesEnospc) {
  TestPeer& a = Join();
  TestPeer& b = Join();
  const proto::Run hoard = Call(a, "get_space { least_blocks: 800 }").space(0);
  Say(b, "call { get_space { least_blocks: 700 } }");
  ASSERT_TRUE(a.Got(Message::kQuestion).at(0).question().has_return_space());
  Do(a, "return_space { runs {" + hoard.ShortDebugString() + "} }");
  Say(a, "answer { id: 1 }");
  Say(b, "answer { id: 1 }");
  sim.RunFor(kSyncTime);
  EXPECT_EQ(b.Got(Message::kReply).at(0).reply().space(0).length_blocks(), 700);
  EXPECT_EQ(Call(a, "get_space { least_blocks: 1001 }").error().number(),
            ENOSPC);
}

TEST_F(ServerTest, GrantBringsTheMetadataThatItProtects) {
  TestPeer& a = JoinWithFile();
  TestPeer& b = Join();
  Ask(b, kFile, Read(kSize, kExtent));
  EXPECT_THAT(b.inbox, IsEmpty());
  const TokenSet keep =
      TokenSet::FromBits(a.Got(Message::kRecall).at(0).recall().keep());
  Give(a, kFile, tokens::kCreatorTokens, tokens::kCreatorTokens & keep);
  EXPECT_EQ(b.inbox.at(0).grant().record().size_bytes(), 4 * kBlockBytes);
  EXPECT_EQ(b.inbox.at(0).grant().extents().extents(0).volume_block(),
            first_block_);
  Ask(b, 1, Read(kName));
  EXPECT_EQ(b.inbox.at(1).grant().entries().entries(0).name(), "f2");
  Ask(b, 9999, Read(kAttr));  // A number that nobody was granted.
  EXPECT_EQ(b.inbox.at(2).refusal().error().number(), ESTALE);
}

TEST_F(ServerTest, LostClientKeepsItsTokensAndLocksUntilEvicted) {
  TestPeer& a = JoinWithFile();
  TestPeer& b = Join();
  Call(a, "try_lock { inode: 2 type: WRITE end: 9 }");
  a.channel.reset();
  Ask(b, kFile, Read(kAttr));
  Say(b, "call { wait_lock { inode: 2 type: READ end: 9 } }");
  sim.RunFor(1h);
  EXPECT_THAT(b.inbox, IsEmpty());
  ASSERT_TRUE(server->clients().at(0).lost);
  server->Evict(server->clients().at(0).id);
  sim.RunFor(kSyncTime);
  EXPECT_THAT(b.Got(Message::kGrant), SizeIs(1));
  EXPECT_THAT(b.Got(Message::kReply), SizeIs(1));
  EXPECT_THAT(server->clients(), SizeIs(1));
}

TEST_F(ServerTest, UnlinkedFileIsFreedAtTheLastReturnOrTheNextStart) {
  TestPeer& a = JoinWithFile();
  Do(a, "remove { directory: 1 name: 'f2' }");
  sim.RunFor(1s);
  EXPECT_THAT(a.Got(Message::kRecallIfUnused), SizeIs(1));
  const Contents while_open = store->contents();
  EXPECT_TRUE(while_open.contains(Key(Table::kInode, kFile)));
  Give(a, kFile, tokens::kCreatorTokens);
  Call(a, "goodbye {}");
  const Contents freed = store->contents();
  EXPECT_EQ(freed.at(Key(Table::kFree, kVolumeBlocks)),
            Formatted().at(Key(Table::kFree, kVolumeBlocks)));
  EXPECT_THAT(freed, SizeIs(Formatted().size()));

  ASSERT_OK(Open(while_open));
  EXPECT_OK(sim.RunUntilDone(server->Drain()));
  EXPECT_EQ(store->contents(), freed);
}

TEST_F(ServerTest, SharedWriterMapsBlocksOnALoanAndGetsItBack) {
  TestPeer& a = JoinWithFile();
  const TokenSet shared =
      Read(kExist, kExtent) | tokens::SharedWrite(kPageDirty);
  Give(a, kFile, tokens::kCreatorTokens, shared);
  const std::string call = StrFormat(
      "map_shared { inode: 2 lent: %d extents { file_block: 7 volume_block: %d "
      "length_blocks: 1 } }",
      Read(kExtent).bits(), Call(a, "get_space {}").space(0).first_block());
  EXPECT_EQ(Call(Join(), call).error().number(), EPROTO);
  EXPECT_FALSE(Call(a, call).has_error());
  EXPECT_THAT(a.Got(Message::kRecall), IsEmpty());
  EXPECT_EQ(a.Got(Message::kGrant).at(0).grant().extents().extents_size(), 2);
  EXPECT_TRUE(IsDurable(Key(Table::kExtent, kFile, 8)));
}

TEST_F(ServerTest, AClaimStopsAtAnothersAndEndsWithItsToken) {
  const TokenSet shared = tokens::SharedWrite(kExtent);
  const auto claim = [&](TestPeer& peer, int begin) {
    return Call(peer, StrFormat("claim { inode: 2 begin: %d least_end: %d "
                                "wanted_end: %d }",
                                begin, begin + 2, begin + 10));
  };
  TestPeer& a = JoinWithFile();
  Give(a, kFile, tokens::kCreatorTokens);
  TestPeer& b = Join();
  EXPECT_EQ(claim(b, 0).error().number(), EPROTO);
  Ask(a, kFile, shared);
  Ask(b, kFile, shared);

  EXPECT_EQ(claim(a, 6).extents().end(), 16);
  const proto::ExtentPage page = claim(b, 0).extents();
  EXPECT_EQ(page.end(), 6);
  EXPECT_EQ(page.extents_size(), 1);
  EXPECT_FALSE(claim(b, 5).has_extents());
  EXPECT_FALSE(claim(b, 15).has_extents());
  Give(a, kFile, shared);
  EXPECT_EQ(claim(b, 5).extents().end(), 15);
}

TEST_F(ServerTest, ASharedWriterFromAnEarlierServerMayHaveClaimedAnything) {
  JoinWithFile();
  const TokenSet shared = tokens::SharedWrite(kExtent);
  const std::array manifests = {testing::FromText<proto::ClientManifest>(
      StrFormat("hello { client: 77 } inodes: 2 tokens: %d", shared.bits()))};
  ASSERT_OK(Open(store->contents(), {.manifests = manifests}));
  TestPeer& b = Join();
  Ask(b, kFile, shared);
  const proto::Reply reply =
      Call(b, "claim { inode: 2 begin: 50 least_end: 51 wanted_end: 51 }");
  EXPECT_FALSE(reply.has_error());
  EXPECT_FALSE(reply.has_extents());
}

TEST_F(ServerTest, AHelloThatArrivesAfterItsNodeIsOutAdmitsNobody) {
  TestPeer& in = Connect(/*member=*/1);
  TestPeer& out = Connect(/*member=*/2);
  server->FreezeAllBut({1});
  const Contents before = store->contents();
  Say(out, "hello { member: 2 }");
  Do(out, "set_attributes { inode: 1 uid: 5 }");
  EXPECT_TRUE(server->clients().empty());
  EXPECT_EQ(store->contents(), before);
  Say(in, "hello { member: 1 }");
  EXPECT_EQ(server->clients().size(), 1);
}

TEST_F(ServerTest, BadRequestBreaksOnlyItsOwnSessionAndChangesNothing) {
  TestPeer& good = JoinWithFile();
  for (const auto& [text, cause] :
       std::vector<std::pair<std::string, std::string>>{
           {"", "unknown kind"},
           {"hello {}", "malformed"},
           {"operation {}", "unknown kind"},
           {"operation { number: 2 touch { inode: 1 } }", "out of order"},
           {"operation { remove { directory: 1 name: 'x' } }", "No such file"},
           {"operation { create { directory: 1 name: 'x' inode: 3 initial { "
            "mode: 0100644 } } }",
            "never granted"},
           {"operation { remap { inode: 2 map { volume_block: 900 "
            "length_blocks: 1 } } }",
            "never granted"}}) {
    TestPeer& bad = Join();
    const Contents before = store->contents();
    Say(bad, text);
    Do(bad, "set_attributes { inode: 1 uid: 5 }");
    EXPECT_THAT(FailureOf(bad), HasSubstr(cause)) << text;
    EXPECT_EQ(store->contents(), before) << text;
  }
  TestPeer& stranger = Connect();
  Say(stranger, "commit {}");
  EXPECT_THAT(FailureOf(stranger), HasSubstr("malformed"));
  TestPeer& garbled = Join();
  garbled.channel->Send("\xff");
  EXPECT_EQ(Call(good, "lookup { directory: 1 name: 'f2' }").entry().inode(),
            kFile);
  EXPECT_THAT(FailureOf(garbled), HasSubstr("malformed"));
}

TEST_F(ServerTest, DamagedRecordFailsOnlyTheCallThatMeetsItAndIsNamed) {
  TestPeer& a = JoinWithFile();
  const auto error = [&](const char* call) {
    const proto::Error found = Call(a, call).error();
    EXPECT_EQ(found.number(), EUCLEAN) << call;
    return found.message();
  };
  Damage(Key(Table::kName, 1, "f2"));
  EXPECT_THAT(error("lookup { directory: 1 name: 'f2' }"),
              HasSubstr("a name in directory 1"));
  Damage(Key(Table::kListing, 1, 3));
  EXPECT_THAT(error("list { inode: 1 }"),
              HasSubstr("the listing of directory 1"));
  Batch outside;
  PutExtent(outside, kFile, {{0, 4}, kVolumeBlocks - 3});
  ASSERT_OK(store->Apply(outside));
  EXPECT_THAT(error("extents { inode: 2 }"), HasSubstr("an extent of inode 2"));
  Damage(Key(Table::kExtent, 7) + "short");
  EXPECT_THAT(error("extents { inode: 7 }"), HasSubstr("a key of length"));
  Damage(Key(Table::kInode, 8));
  EXPECT_THAT(error("contains { outer: 2 inner: 8 }"), HasSubstr("inode 8"));
  Ask(a, 8, Read(kAttr));
  EXPECT_THAT(a.inbox.back().refusal().error().message(),
              HasSubstr("covey fsck"));
  Damage(Key(Table::kInode, 9),
         testing::FromText<proto::Inode>("mode: 040755 links: 2 parent: 9")
             .SerializeAsString());
  EXPECT_THAT(error("contains { outer: 2 inner: 9 }"), HasSubstr("inode 9"));
  EXPECT_FALSE(Call(a, "xattrs: 1").has_error());
  EXPECT_OK(server->error());
}

TEST_F(ServerTest, DamageToWhatEveryoneNeedsRefusesTheStart) {
  const auto open_with = [&](const std::string& key, const std::string& value) {
    Contents contents = Formatted();
    contents[key] = value;
    return Open(contents);
  };
  EXPECT_THAT(open_with(Key(Table::kSuperblock), ""),
              FailsSaying("superblock"));
  EXPECT_THAT(
      open_with(Key(Table::kSuperblock), "\x08\xff\xff\xff\x7f\x10\x02"),
      FailsSaying("volume size"));
  EXPECT_THAT(open_with(Key(Table::kInode, 1), ""), FailsSaying("inode 1"));
  EXPECT_THAT(open_with(Key(Table::kFree, 5), ""), FailsSaying("free space"));
  EXPECT_THAT(open_with(Key(Table::kGranted, 1, 50), "\x10\x01"),
              FailsSaying("free space"));
}

TEST_F(ServerTest, FailedWriteReadOrSyncStopsEverythingAndFailsNoClient) {
  for (const char* text : {"operation { touch { inode: 1 } }",
                           "call { list { inode: 1 } }", "commit {}"}) {
    ASSERT_OK(Open(Formatted()));
    TestPeer& a = Join();
    TestPeer& b = Join();
    store->Fail(PosixError(EIO, "bad sector"));
    Say(a, text);
    sim.RunFor(kSyncTime);
    TestPeer& late = Join();
    for (const TestPeer* peer : {&a, &b, &late}) {
      EXPECT_THAT(peer->inbox, IsEmpty()) << text;
    }
    EXPECT_THAT(server->error(), FailsSaying("bad sector"));
    EXPECT_FALSE(sim.RunUntilDone(server->Drain()).ok());
  }
}

TEST_F(ServerTest, FrozenClientsWaitsEndAndItIsGivenNothingMore) {
  TestPeer& a = JoinWithFile();
  TestPeer& b = Join();
  Call(a, "try_lock { inode: 2 type: WRITE end: 9 }");
  Ask(b, kFile, Read(kAttr));
  Say(b, "call { wait_lock { inode: 2 type: WRITE end: 9 } }");
  server->Freeze(2);
  Give(a, kFile, tokens::kCreatorTokens, Read(kExist));
  Call(a, "try_lock { inode: 2 end: 9 }");

  const proto::Description left = Call(a, "describe: 2").description();
  EXPECT_THAT(left.holders(), SizeIs(1));
  EXPECT_THAT(left.waiters(), IsEmpty());
  EXPECT_THAT(left.locks(), IsEmpty());
}

TEST_F(ServerTest, SpaceThatAFencedNodeMayStillReadIsNotReusedUntilItCannot) {
  TestPeer& a = Join();
  Call(a, "get_space { least_blocks: 600 }");
  TestPeer& b = Join();
  server->HoldFrees(1min);
  server->Evict(1);
  Say(b, "call { get_space { least_blocks: 600 } }");
  sim.RunFor(59s);
  EXPECT_THAT(b.Got(Message::kReply), IsEmpty());
  sim.RunFor(2s);
  EXPECT_THAT(b.Got(Message::kReply).at(0).reply().space(), SizeIs(1));
}

class TakeOverTest : public ServerTest {
 protected:
  // Starts another server on `contents`, for one client.
  TestPeer& TakeOver(const Contents& contents, const std::string& manifest) {
    const std::array manifests = {testing::FromText<proto::ClientManifest>(
        "hello { client: 1 } " + manifest)};
    EXPECT_OK(Open(contents, {.manifests = manifests}));
    EXPECT_OK(sim.RunUntilDone(server->Commit()));
    TestPeer& peer = Connect();
    Say(peer, "hello { client: 1 }");
    return peer;
  }
};

TEST_F(TakeOverTest, ReplaysWhatIsNotInTheStoreAndNothingThatIs) {
  JoinWithFile();
  TestPeer& a = TakeOver(store->contents(), R"(
      inode_numbers { first_block: 2 length_blocks: 9 }
      operations { number: 1 create { directory: 1 name: 'f2' inode: 2
                                      initial { mode: 0100644 } } }
      operations { number: 2 remap { inode: 2 set_size_bytes: 1 } }
      operations { number: 3 link { directory: 1 name: 'g' inode: 2 } })");
  EXPECT_EQ(FailureOf(a), "");
  EXPECT_EQ(ProgressOf(a).durable(), 3);
  const auto inode =
      DecodeInode(store->contents().at(Key(Table::kInode, kFile)));
  EXPECT_EQ(inode.value().links(), 2);
  EXPECT_EQ(inode.value().size_bytes(), 4 * kBlockBytes);
}

TEST_F(TakeOverTest, KeepsTokensLocksAndAnUnlinkedFileThatIsOpen) {
  Do(JoinWithFile(), "remove { directory: 1 name: 'f2' }");
  TestPeer& a = TakeOver(
      store->contents(),
      StrFormat("inodes: 2 tokens: %d locks { inode: 2 type: WRITE end: 9 }",
                tokens::kCreatorTokens.bits()));
  sim.RunFor(1s);
  EXPECT_THAT(a.Got(Message::kRecallIfUnused), SizeIs(1));
  EXPECT_TRUE(store->contents().contains(Key(Table::kInode, kFile)));

  TestPeer& b = Join();
  EXPECT_EQ(
      Call(b, "try_lock { inode: 2 type: READ end: 1 }", 1s).error().number(),
      EAGAIN);
  Ask(b, kFile, Read(kAttr));
  EXPECT_THAT(a.Got(Message::kRecall), SizeIs(1));
  EXPECT_THAT(b.Got(Message::kGrant), IsEmpty());
}

TEST_F(TakeOverTest, GivesALostReplyAgainAndGrantsNothingTwice) {
  const proto::Reply first = Call(Join(), "get_space { least_blocks: 4 }");
  calls_--;
  const proto::Reply again =
      Call(TakeOver(store->contents(), ""), "get_space { least_blocks: 4 }");
  EXPECT_EQ(again.SerializeAsString(), first.SerializeAsString());
}

TEST_F(TakeOverTest, RefusesAStoreThatLacksWhatWasConfirmed) {
  const std::array manifests = {testing::FromText<proto::ClientManifest>(
      "hello { client: 1 } durable: 5")};
  EXPECT_THAT(Open(Formatted(), {.manifests = manifests}),
              FailsSaying("confirmed operations are missing"));
}

}  // namespace
}  // namespace covey::mds
