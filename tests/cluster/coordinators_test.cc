// Races that an arbiter, SCSI-2 or a mix of coordinators decides. Reservations
// then fence the loser.

#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "disk/disk.h"
#include "tests/cluster/harness/fenced_cluster.h"
#include "tests/support/matchers.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr uint16_t kPort = 7411;
const std::string kPlace = absl::StrCat(Network::kBridgeAddress, ":", kPort);
const std::string kArbiter = "arbiter://" + kPlace;

class CoordinatorsTest : public FencedClusterTest {
 protected:
  void SetUp() override {
    FormatUnfenced();
    Admin({"fence", "add", disk_, "reservation"});
  }

  static ProcessHandle StartArbiter() {
    return StartListening(
        {"covey", "arbiter", "--listen", kPlace, "--state", Scratch("arbiter")},
        kPort);
  }
  static Path Secret() { return Scratch("arbiter/secret"); }

  // The keys of each cluster that the arbiter serves.
  static std::multiset<std::string> Ledgers() {
    std::multiset<std::string> ledgers;
    for (const std::string& name : List(Scratch("arbiter"))) {
      if (!name.starts_with("keys-") || name.ends_with(".new")) continue;
      ledgers.insert(ReadFile(Scratch("arbiter") / name));
    }
    return ledgers;
  }
  static void AwaitBothKeys() {
    Await("both keys", [] { return Ledgers().contains("0\n1\n"); });
  }
  void AwaitKeysOnDisk(const std::string& path) const {
    Await("both keys on " + path, [&] {
      const std::string keys = Admin({"disk", "keys", disk_});
      return keys.find(path + ": 2 ") != std::string::npos;
    });
  }

  std::string SplitAndHeal() {
    const std::string winner = Split();
    const std::string loser = winner == "a" ? "b" : "a";
    EXPECT_EQ(Registrants(), std::multiset<uint32_t>{winner == "a" ? 1U : 2U});
    Await("the loser to know", [&] {
      return WarningsOn(loser).find("not a member") != std::string::npos;
    });
    network_.Heal();
    AwaitMembers({"a", "b"});
    EXPECT_EQ(ReadFile(Scratch(loser) / "split"),
              ReadFile(Scratch(winner) / "split"));
    return winner;
  }
};

TEST_F(CoordinatorsTest, WithAnArbiterExactlyOneOfTwoGoesOn) {
  LimitTime(IsLongRun() ? 30min : 3min);
  const ProcessHandle arbiter = StartArbiter();
  BootInTurn({"a", "b"});
  Admin({"quorum", "add", disk_, kArbiter, "--replace", "--secret-file",
         Secret()});
  std::map<std::string, int> wins;
  const int rounds = IsLongRun() ? 50 : 2;
  for (int round = 0; round < rounds && !HasFailure(); round++) {
    AwaitBothKeys();
    wins[SplitAndHeal()]++;
  }
  std::cout << ::testing::PrintToString(wins) << "\n";
  EXPECT_THAT(ReadFile(Scratch("run/server-7411.log")),
              HasSubstr("has won a race"));
  EXPECT_TRUE(EndsClean());
}

TEST_F(CoordinatorsTest, AnArbiterKeepsClustersApartAndRemembersItsDecisions) {
  const ProcessHandle first = StartArbiter();
  EXPECT_EQ(Stat(Secret()).st_mode & ALLPERMS, 0600);
  WriteFile(Scratch("wrong"), "not the arbiter's secret\n");
  EXPECT_THAT(Covey("admin", {"quorum", "add", disk_, kArbiter, "--replace",
                              "--secret-file", Scratch("wrong")})
                  .err,
              HasSubstr("does not know that secret"));
  const Path other = MakeImage("other.img", 256 * kMiB);
  Admin({"mkfs", other});
  for (const Path& disk : {disk_, other}) {
    Admin({"quorum", "add", disk, kArbiter, "--replace", "--secret-file",
           Secret()});
  }
  create_directory(Scratch("other"));
  MustExecuteApart({"covey", "mount", other, Scratch("other"), "-o", "node=x"});
  BootInTurn({"a", "b"});
  Await("all keys", [] {
    return Ledgers() == std::multiset<std::string>{"0\n", "0\n1\n"};
  });

  EXPECT_THAT(StopTheServerAndRecover(), HasSubstr("its key has been removed"));
  const std::multiset<std::string> decided = {"0\n", "1\n"};
  EXPECT_EQ(Ledgers(), decided);
  first.KillAndWait();
  EXPECT_THAT(Covey("admin", {"fence", "test", disk_}).out,
              HasSubstr("quorum device " + kArbiter + ", from node 'b': "));
  const ProcessHandle second = StartArbiter();
  Await("the arbiter to be back", [&] {
    return Covey("admin", {"fence", "test", disk_}).exit_code == 0;
  });
  EXPECT_EQ(Ledgers(), decided);
  EXPECT_THAT(Admin({"status", disk_, "--json"}) + LogOf("b"),
              AllOf(HasSubstr(kArbiter),
                    Not(HasSubstr(ReadFile(Secret()).substr(0, 16)))));
  ExpectReturn();
  AwaitBothKeys();
  MustExecuteApart({"umount", Scratch("other")});
  EXPECT_TRUE(EndsClean());
}

TEST_F(CoordinatorsTest, Scsi2DecidesEvenIfADeadRacerHasLeftTheDiskReserved) {
  const std::string lun = target_->url(2);
  EXPECT_THAT(
      Covey("admin", {"fence", "add", disk_, "scsi2", "disk=" + disk_.string()})
          .err,
      HasSubstr("holds data"));
  Admin({"fence", "add", disk_, "scsi2", "disk=" + lun});
  BootInTurn({"a", "b"});
  AwaitKeysOnDisk(lun);
  SplitAndHeal();
  AwaitKeysOnDisk(lun);
  Admin({"relocate", disk_, "a"});

  EventLoop loop;
  const auto stray = disk::OpenDisk(loop, lun).value();
  EXPECT_TRUE(loop.RunUntilDone(stray->reservations()->Read())->keys.empty());
  ASSERT_OK(loop.RunUntilDone(stray->unit_lock()->Reserve()));
  EXPECT_THAT(StopTheServerAndRecover(), HasSubstr("its key has been removed"));
  // The winner has sent RELEASE.
  EXPECT_OK(loop.RunUntilDone(stray->unit_lock()->Reserve()));
  EXPECT_OK(loop.RunUntilDone(stray->unit_lock()->Release()));
  ExpectReturn();
  EXPECT_TRUE(EndsClean());
}

TEST_F(CoordinatorsTest, TwoOfADiskAFileAndAnArbiterAreEnough) {
  const ProcessHandle arbiter = StartArbiter();
  const Path file = MakeImage("on-nas.img", 64 * kMiB);
  BootInTurn({"a", "b"});
  Admin({"quorum", "add", disk_, kArbiter, target_->url(2), file, "--replace",
         "--secret-file", Secret()});
  AwaitBothKeys();
  AwaitKeysOnDisk(file);
  AwaitKeysOnDisk(target_->url(2));
  arbiter.KillAndWait();
  SplitAndHeal();
  EXPECT_TRUE(EndsClean());
}

TEST_F(CoordinatorsTest, AScriptCanKeepTheKeys) {
  WriteFile(Scratch("keeper"), R"sh(#!/bin/sh
    input=$(cat)
    get() { echo "$input" | sed -n "s/^$1=//p"; }
    cd "$0.keys" && exec 3<. && flock 3 || exit 1
    [ "$1" != add-key ] || touch "$(get key)"
    [ -e "$(get key)" ] || exit 10
    [ "$1" != race ] || { get losers | xargs rm -f && touch raced; })sh");
  MUST(chmod(Scratch("keeper").c_str(), 0755));
  create_directory(Scratch("keeper.keys"));
  Admin({"quorum", "add", disk_, "script://" + Scratch("keeper").string(),
         "--replace"});
  BootInTurn({"a", "b"});
  Await("both keys", [] { return List(Scratch("keeper.keys")).size() == 2; });
  SplitAndHeal();
  EXPECT_TRUE(exists(Scratch("keeper.keys/raced")));
  EXPECT_TRUE(EndsClean());
}

}  // namespace
}  // namespace covey::testing
