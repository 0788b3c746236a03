// The ways in which an iSCSI target could corrupt or hang a cluster.
#include "absl/cleanup/cleanup.h"
#include "tests/disk/san_fixture.h"
#include "tests/support/freezer.h"

namespace covey::testing {
namespace {

using disk::kReservationConflict;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::UnorderedElementsAre;

using TrapTest = SanTest;

class FrozenTrapTest : public SanTest {
 protected:
  void SetUp() override { Serve({.images = {freezer_.path()}}); }
  void TearDown() override { target_.reset(); }

  // A disk's destruction waits for its writes, so this must end first.
  auto Freeze() {
    freezer_.Freeze();
    return absl::Cleanup([this] { freezer_.Thaw(); });
  }
  // The target takes one login's commands in order.
  Future<Status> Queue(disk::Disk& disk, char letter) {
    Future<Status> write = Put(disk, letter);
    Keys(disk);
    return write;
  }

  FreezableImage freezer_{16 * kMiB};
};

TEST_F(FrozenTrapTest, QueuedWriteLandsAfterPreemptButBeforeDrainReturns) {
  const auto victim = Join("a", kKeyA);
  const auto fencer = Join("b", kKeyB);
  const auto survivor = Join("c", kKeyC);
  Scope scope(loop_);
  const auto frozen = Freeze();
  const Future<Status> late = Queue(*victim, 'a');
  Future<Status> innocent =
      survivor->Write(kMiB, {Buffer::Zeroed(kBlockBytes)});
  ASSERT_OK(Do(fencer->reservations()->Preempt(kKeyB, kKeyA)));
  EXPECT_THAT(Keys(*survivor), ElementsAre(kKeyB, kKeyC));
  EXPECT_EQ(Get(*fencer), '\0');

  // Of two resets that overlap, tgt answers only the later.
  Future<Status> first = Start(scope, fencer->reservations()->Drain());
  Future<Status> second = Start(scope, survivor->reservations()->Drain());
  EXPECT_FALSE(Eventually(
      [&] { return first.await_ready() || second.await_ready(); }, 300ms));
  freezer_.Thaw();
  ASSERT_OK(Do(std::move(second)));
  EXPECT_EQ(Get(*fencer), 'a');
  EXPECT_OK(Do(std::move(first)));
  EXPECT_OK(Do(std::move(innocent)));
  EXPECT_THAT(Do(Put(*victim, 'x')), FailsWith(kReservationConflict));
}

TEST_F(FrozenTrapTest, DrainWaitsForTheQueuedWriteOfALoginThatHasEnded) {
  const auto disk = Join("a", kKeyA, Tapped());
  disk->login()->Keep([] {});
  Scope scope(loop_);
  const auto frozen = Freeze();
  const Future<Status> late = Queue(*disk, 'a');
  tap_->Cut();
  ASSERT_TRUE(Eventually([&] { return disk->login()->suspended(); }));
  ASSERT_OK(Do(disk->login()->Renew()));
  Future<Status> drained = Start(scope, disk->reservations()->Drain());
  EXPECT_FALSE(Eventually([&] { return drained.await_ready(); }, 300ms));
  freezer_.Thaw();
  ASSERT_OK(Do(std::move(drained)));
  EXPECT_EQ(Get(*disk), 'a');
}

// One test, so that the three long waits overlap.
TEST_F(FrozenTrapTest, SilentTargetIsGivenUpButASlowOneIsNot) {
  const auto slow = Open("a");
  const auto idle = Open("b");
  const auto cut = Open("c", Tapped());
  tap_->Cut();
  ASSERT_THAT(Do(Put(*cut, 'c')), FailsWith(EIO));
  const auto unheard = Open("d", Tapped());
  Scope scope(loop_);
  const auto frozen = Freeze();
  Future<Status> slow_write = Queue(*slow, 'a');
  tap_->Mute();
  const Instant began = loop_.Now();
  Future<Status> renewal = Start(scope, cut->login()->Renew());

  EXPECT_THAT(Do(Put(*unheard, 'd')), FailsSaying("stopped answering"));
  EXPECT_GE(loop_.Now() - began, 13s);
  ASSERT_TRUE(renewal.await_ready());
  EXPECT_THAT(Do(std::move(renewal)), FailsWith(ETIMEDOUT));
  EXPECT_FALSE(Eventually([&] { return slow_write.await_ready(); }, 100ms));
  freezer_.Thaw();
  EXPECT_OK(Do(std::move(slow_write)));
  EXPECT_EQ(Get(*idle), 'a');
}

TEST_F(TrapTest, StoppedNodeWithUnreadAnswersDoesNotHoldUpDrain) {
  Serve();
  EventLoop stopped;
  ASSERT_OK_AND_ASSIGN(const auto victim,
                       disk::OpenDisk(stopped, target_->url()));
  const auto fencer = Open("b");
  const Future<Status> read = victim->Read(0, Buffer::Uninitialized(64 * kMiB));
  // The target takes commands from its connections in turn.
  for (int turns = 0; turns < 64; turns++) Keys(*fencer);
  Scope scope(loop_);
  Future<Status> drained = Start(scope, fencer->reservations()->Drain());
  ASSERT_TRUE(Eventually([&] { return drained.await_ready(); }));
  EXPECT_OK(Do(std::move(drained)));
}

TEST_F(TrapTest, SurvivorsRequestsRideOutResets) {
  Serve();
  const auto a = Join("a", kKeyA);
  const auto b = Join("b", kKeyB);
  const Buffer data = Buffer::CopyOf(std::string(8 * kMiB, 'a'));
  std::vector<Future<Status>> requests;
  for (uint64_t at = 0; at < 8 * data.size(); at += data.size()) {
    requests.push_back(a->Write(at, {data}));
    requests.push_back(a->Read(at, Buffer::Uninitialized(data.size())));
    ASSERT_OK(Do(b->reservations()->Drain()));
  }
  EXPECT_OK(Do(AwaitAll(std::move(requests))));
  EXPECT_EQ(image_.Peek(0, 8 * data.size()).find('\0'), std::string::npos);
  EXPECT_THAT(Keys(*a), ElementsAre(kKeyA, kKeyB));
}

TEST_F(TrapTest, PreemptedInitiatorCanRegisterAgainButNeverDoesUnasked) {
  Serve();
  const auto a = Join("a", kKeyA);
  const auto b = Join("b", kKeyB);
  ASSERT_OK(Do(b->reservations()->Preempt(kKeyB, kKeyA)));
  EXPECT_THAT(Do(Put(*a, 'a')), FailsWith(kReservationConflict));
  EXPECT_THAT(Do(a->reservations()->Preempt(kKeyA, kKeyA)),
              FailsWith(kReservationConflict));
  EXPECT_EQ(Get(*a), '\0');
  EXPECT_THAT(Keys(*b), ElementsAre(kKeyB));

  ASSERT_OK(Do(a->reservations()->Register(kKeyA)));
  EXPECT_OK(Do(Put(*a, 'a')));
  EXPECT_OK(Do(a->reservations()->Preempt(kKeyA, kKeyB)));
  EXPECT_THAT(Do(Put(*b, 'b')), FailsWith(kReservationConflict));
}

TEST_F(TrapTest, NoWriteIsReplayedAfterAReconnect) {
  Serve();
  const auto other = Open("b");
  for (const bool keep : {false, true}) {
    const auto disk = Open("a", Tapped());
    disk::Login& login = *disk->login();
    if (keep) login.Keep([] {});
    tap_->Replace({Wiretap::kSwallow});
    Future<Status> unanswered = Put(*disk, 'a');
    ASSERT_TRUE(Eventually([&] { return tap_->replacements_left() == 0; }));
    ASSERT_OK(Do(Put(*other, 'b')));
    const size_t logins = tap_->sessions().size();
    tap_->Cut();
    ASSERT_TRUE(Eventually(
        [&] { return keep ? login.suspended() : unanswered.await_ready(); }));
    Future<Status> flushes[] = {disk->Flush(), disk->Flush()};
    EXPECT_EQ(tap_->sessions().size(), logins);

    ASSERT_OK(Do(login.Renew()));
    EXPECT_EQ(tap_->sessions().size(), logins + 1);
    login.FailWaiting();
    login.ResumeWrites();
    EXPECT_THAT(Do(std::move(unanswered)), FailsWith(EIO));
    for (auto& flush : flushes) {
      EXPECT_THAT(Do(std::move(flush)), FailsWith(EIO));
    }
    EXPECT_OK(Do(disk->Flush()));
    EXPECT_EQ(Get(*disk), 'b');
  }
}

TEST_F(TrapTest, NewLoginIsNotRegisteredThoughItsOldKeyIsListed) {
  Serve();
  const auto disk = Join("a", kKeyA, Tapped());
  disk::Reservations& reservations = *disk->reservations();
  tap_->Cut();
  ASSERT_THAT(Do(Put(*disk, 'a')), FailsWith(EIO));
  ASSERT_OK(Do(disk->login()->Renew()));
  EXPECT_THAT(Keys(*disk), ElementsAre(kKeyA));
  EXPECT_THAT(Do(Put(*disk, 'a')), FailsWith(kReservationConflict));
  EXPECT_THAT(Do(reservations.Preempt(kKeyA, kKeyB)),
              FailsWith(kReservationConflict));

  ASSERT_OK(Do(reservations.Register(kKeyA)));
  EXPECT_THAT(Keys(*disk), ElementsAre(kKeyA, kKeyA));
  ASSERT_OK(Do(reservations.Preempt(kKeyA, kKeyA)));
  EXPECT_THAT(Keys(*disk), ElementsAre(kKeyA));
  EXPECT_OK(Do(reservations.Reserve(kKeyA)));
  EXPECT_OK(Do(Put(*disk, 'a')));
}

TEST_F(TrapTest, TargetRestartDropsKeysAndLeavesTheLunOpenToAnyone) {
  Serve();
  const auto member = Join("a", kKeyA);
  bool lost = false;
  member->login()->Keep([&] { lost = true; });
  target_->Restart();
  ASSERT_TRUE(Eventually([&] { return lost; }));
  ASSERT_OK(Do(member->login()->Renew()));
  ASSERT_OK_AND_ASSIGN(const auto state, Do(member->reservations()->Read()));
  EXPECT_THAT(state.keys, IsEmpty());
  EXPECT_EQ(state.holder, std::nullopt);
  EXPECT_OK(Do(Put(*Open("stranger"), 's')));
  EXPECT_TRUE(member->login()->suspended());
}

TEST_F(TrapTest, NoWriteSameOrUnmapIsIssuedEvenForZeros) {
  Serve();
  const auto disk = Join("a", kKeyA, Tapped());
  ASSERT_OK(Do(disk->Write(0, {Buffer::Zeroed(4 * kMiB)})));
  ASSERT_OK(Do(disk->Flush()));
  ASSERT_OK(disk->Probe({0, kDiskBytes}));
  std::set<int> opcodes = tap_->opcodes();
  opcodes.erase(0x00);  // TEST UNIT READY comes only if the target is slow.
  // INQUIRY, SYNCHRONIZE CACHE, PERSISTENT RESERVE IN and OUT, READ, WRITE and
  // READ CAPACITY.
  EXPECT_THAT(opcodes,
              UnorderedElementsAre(0x12, 0x35, 0x5e, 0x5f, 0x88, 0x8a, 0x9e));
}

TEST_F(TrapTest, UnbindingAnInitiatorStopsOnlyNewLogins) {
  const std::string name = Initiator("a");
  Serve({.initiators = {name}});
  const auto disk = Open("a");
  target_->Unbind(name);
  EXPECT_THAT(disk::OpenDisk(loop_, target_->url(), {.initiator = name}),
              FailsSaying("initiator " + name));
  EXPECT_OK(Do(Put(*disk, 'a')));

  target_->Bind(name);
  target_->Cut(name);
  EXPECT_THAT(Do(Put(*disk, 'x')), FailsWith(EIO));
  EXPECT_THAT(Do(disk->login()->Renew()), FailsSaying("initiator " + name));
  EXPECT_EQ(image_.Peek(0, 1), "a");
}

}  // namespace
}  // namespace covey::testing
