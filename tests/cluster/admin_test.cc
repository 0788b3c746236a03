// The commands with which an administrator runs a cluster.
#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/cluster.h"
#include "tests/support/iscsi_target.h"

namespace covey::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

std::string Covey(Argv argv) {
  argv.insert(argv.begin(), "covey");
  return MustExecute(argv);
}

Json Report(Argv argv) {
  argv.emplace_back("--json");
  return Json::parse(Covey(argv));
}

// With that exit code, and one line that has `text`.
::testing::AssertionResult Refuses(int exit_code, Argv argv,
                                   const std::string& text) {
  argv.insert(argv.begin(), "covey");
  const Outcome outcome = Execute(argv);
  if (outcome.exit_code == exit_code &&
      std::ranges::count(outcome.err, '\n') == 1 &&
      outcome.err.find(text) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << outcome;
}

std::vector<std::string> Column(const Json& rows, const std::string& key) {
  std::vector<std::string> values;
  for (const Json& row : rows) values.push_back(row.at(key));
  return values;
}

std::vector<std::string> StatesAt(const Path& target) {
  return Column(Report({"node", "list", target}).at("nodes"), "state");
}

std::vector<std::string> KeyHolders(const Path& target, int disk) {
  return Column(
      Report({"disk", "keys", target}).at("disks").at(disk).at("keys"), "node");
}

Json AnalyzeFourNodes() {
  return Report({"quorum", "analyze", "--nodes", "1,2,3,4", "--device", "A=1,2",
                 "--device", "B=2,3", "--device", "C=3,4"});
}

class AdminTest : public ClusterTest {
 protected:
  void SetUp() override { Format(256 * kMiB); }

  static Path QuorumImage(const std::string& name) {
    return MakeImage(name, 32 * kMiB);
  }
};

using AnalyzeTest = ClusterTest;

TEST_F(AnalyzeTest, GivesTheSunClusterTableForFourNodes) {
  const Json analysis = AnalyzeFourNodes();
  EXPECT_EQ(analysis.at("total"), 7);
  EXPECT_EQ(analysis.at("cases").size(), 15);
  const Json table = Json::parse(R"([
      {"failed": ["1"], "votes": 6, "survives": true},
      {"failed": ["2"], "votes": 6, "survives": true},
      {"failed": ["3"], "votes": 6, "survives": true},
      {"failed": ["4"], "votes": 6, "survives": true},
      {"failed": ["1", "4"], "votes": 5, "survives": true},
      {"failed": ["2", "3"], "votes": 4, "survives": true},
      {"failed": ["1", "2"], "votes": 4, "survives": true},
      {"failed": ["1", "2", "4"], "votes": 3, "survives": false},
      {"failed": ["1", "2", "3"], "votes": 2, "survives": false}])");
  for (const Json& row : table) {
    EXPECT_EQ(std::ranges::count(analysis.at("cases"), row), 1) << row;
  }
}

TEST_F(AnalyzeTest, CountsTheCasesOfSixteenNodesAndRefusesNonsense) {
  const std::string sixteen = "a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p";
  EXPECT_THAT(Covey({"quorum", "analyze", "--nodes", sixteen}),
              ::testing::ContainsRegex("\n7 +11440 +11440\n8 +12870 +0 "));
  EXPECT_TRUE(Refuses(2, {"quorum", "analyze", "--nodes", sixteen + ",q"},
                      "at most 16"));
  EXPECT_TRUE(Refuses(2, {"quorum", "analyze"}, "--nodes"));
  EXPECT_TRUE(Refuses(
      2, {"quorum", "analyze", "--nodes", "1,2", "--device", "A=1,3"}, "'3'"));
  EXPECT_TRUE(Refuses(
      2, {"quorum", "analyze", "--nodes", "1,2", "--device", "A"}, "A=1,2"));
}

TEST_F(AdminTest, RunningClusterAgreesWithTheAnalysis) {
  for (const char* node : {"1", "2", "3", "4"}) Mount(node);
  Covey({"quorum", "add", disk_, QuorumImage("A"), "--nodes", "1,2",
         "--replace"});
  Covey({"quorum", "add", disk_, QuorumImage("B"), "--nodes", "2,3"});
  Covey({"quorum", "add", disk_, QuorumImage("C"), "--nodes", "3,4"});
  EXPECT_EQ(Report({"quorum", "analyze", disk_}), AnalyzeFourNodes());
  EXPECT_TRUE(
      Eventually([&] { return KeyHolders(disk_, 2) == Argv{"2", "3"}; }));

  Daemon("4").KillAndWait();
  ASSERT_TRUE(Eventually([&] {
    return StatesAt(disk_) == Argv{"stable", "stable", "stable", "dead"};
  }));
  EXPECT_EQ(StatusAt(disk_).at("quorum"),
            Json::parse(R"({"votes": 6, "needed": 4, "total": 7})"));
  Covey({"node", "remove", disk_, "4"});
  EXPECT_EQ(Report({"quorum", "show", disk_}).at("voters"),
            Json({"1", "2", "3"}));
  EXPECT_EQ(StatesAt(disk_).size(), 3);
}

TEST_F(AdminTest, StatusTellsOfLeaderVotesFencingAndLevels) {
  const Path a = Mount("a", "version=trial:1:3");
  Mount("b", "version=trial:1:2");
  Mount("c", "client_only,version=trial:1:3");
  const Json status = StatusAt(disk_);
  EXPECT_EQ(status.at("leader"), "a");
  EXPECT_EQ(status.at("quorum"),
            Json::parse(R"({"votes": 3, "needed": 2, "total": 3})"));
  EXPECT_EQ(status.at("fencing"), Json({"process", "manual"}));
  EXPECT_EQ(status.at("levels").at("trial"), 2);
  EXPECT_EQ(status.at("nodes").at(1).at("server_capable"), true);
  EXPECT_EQ(status.at("nodes").at(2).at("server_capable"), false);
  EXPECT_THAT(Column(status.at("recovery"), "step"),
              ::testing::Contains("reconstruct"));
  EXPECT_THAT(Covey({"status", a}), HasSubstr("by process: a failed node's"));
  EXPECT_EQ(Report({"fence", "test", a}).at("ok"), true);
  EXPECT_TRUE(Refuses(1, {"status", a, "--fs", "other"}, "other"));

  const std::string key =
      Report({"disk", "keys", a}).at("/disks/0/keys/1/key"_json_pointer);
  EXPECT_THAT(key, ::testing::MatchesRegex("0x[0-9a-f]{8}00000002"));
  EXPECT_THAT(KeyHolders(a, 0), ElementsAre("a", "b"));
}

TEST_F(AdminTest, StatusAnswersWhenTheMountsOwnNodeIsStopped) {
  const Path a = Mount("a");
  Daemon("a").Signal(SIGSTOP);
  const Json status = StatusAt(a);
  Daemon("a").Signal(SIGCONT);
  EXPECT_THAT(status.at("warnings").dump(),
              HasSubstr("its node does not answer"));
  EXPECT_EQ(status.at("cluster"), "test");
}

TEST_F(AdminTest, RelocationKeepsToTheListOfServers) {
  const Path a = Mount("a");
  const Path b = Mount("b");
  Mount("c", "client_only");
  WriteFile(a / "file", "before");
  Covey({"relocate", a, "b"});
  EXPECT_EQ(ServerAt(a), "b");
  EXPECT_EQ(ReadFile(b / "file"), "before");
  EXPECT_TRUE(Refuses(1, {"relocate", a, "c"}, "client-only"));
  EXPECT_TRUE(Refuses(1, {"relocate", a, "d"}, "no member is called 'd'"));
  EXPECT_TRUE(Refuses(1, {"relocate", a, ""}, "no member is called"));

  Covey({"config", "set", b, "servers", "b,later"});
  EXPECT_EQ(Covey({"config", "get", a, "servers"}), "b,later\n");
  EXPECT_TRUE(Refuses(1, {"relocate", disk_, "a"}, "list of its servers"));
  EXPECT_TRUE(Refuses(1, {"config", "set", a, "servers", "typo"}, "no server"));
  Covey({"config", "set", disk_, "servers", ""});
  Covey({"relocate", disk_, "a"});
  EXPECT_EQ(ServerAt(b), "a");
  EXPECT_TRUE(UnmountsClean());
  EXPECT_TRUE(Refuses(1, {"relocate", disk_, "a"}, "not running"));
}

TEST_F(AdminTest, SettingsLastWhetherOrNotTheClusterRuns) {
  EXPECT_EQ(Covey({"config", "get", disk_}),
            "heartbeat_timeout=3s\nrevive_rate=256M\nservers=\n");
  Covey({"config", "set", disk_, "heartbeat_timeout", "4.5s"});
  const Path a = Mount("a");
  const Path b = Mount("b");
  EXPECT_EQ(Covey({"config", "get", b, "heartbeat_timeout"}), "4500ms\n");
  // Whichever comes second finds its registry stale, and tries again.
  Process other({"covey", "config", "set", a, "servers", "a,b"});
  Covey({"config", "set", b, "heartbeat_timeout", "1min"});
  EXPECT_TRUE(Exits(0, other.Wait()));
  UnmountAll();
  EXPECT_EQ(Report({"config", "get", disk_}),
            Json({{"heartbeat_timeout", "1min"},
                  {"revive_rate", "256M"},
                  {"servers", "a,b"}}));

  EXPECT_TRUE(Refuses(2, {"config", "set", disk_, "heartbeat_timeout", "3"},
                      "not a time"));
  EXPECT_TRUE(Refuses(2, {"config", "set", disk_, "heartbeat_timeout", "1ms"},
                      "500ms"));
  EXPECT_TRUE(Refuses(2, {"config", "set", disk_, "servers"}, "VALUE"));
  EXPECT_TRUE(Refuses(2, {"config", "get", disk_, "colour"}, "'colour'"));
  EXPECT_TRUE(Refuses(1, {"config", "get", "nowhere"}, "nowhere"));
}

TEST_F(AdminTest, NodesWithdrawDownToTheLast) {
  const Path a = Mount("a");
  const Path b = Mount("b");
  Mount("c", "client_only");
  WriteFile(a / "file", "cached");
  EXPECT_TRUE(Refuses(2, {"node", "withdraw", disk_}, "name the NODE"));
  EXPECT_TRUE(Refuses(1, {"node", "remove", a, "b"}, "is a member"));
  EXPECT_TRUE(Refuses(1, {"node", "remove", a, "d"}, "no node is called"));

  Covey({"node", "withdraw", a});
  EXPECT_FALSE(IsMounted(a));
  EXPECT_THAT(StableNodesAt(b), ElementsAre("b", "c"));
  EXPECT_EQ(ReadFile(b / "file"), "cached");
  EXPECT_TRUE(Refuses(1, {"node", "withdraw", b}, "client-only nodes first"));
  Covey({"node", "withdraw", b, "c"});
  Covey({"node", "withdraw", disk_, "b"});
  EXPECT_THAT(StatesAt(disk_), IsEmpty());
  EXPECT_TRUE(Exits(0, Execute({"covey", "fsck", disk_})));
}

TEST_F(AdminTest, FencedNodeIsReplacedByANewIncarnation) {
  const Path a = Mount("a");
  EXPECT_TRUE(Refuses(1, {"fence", "node", a, "a"}, "no other node"));
  const Path b = Mount("b");
  EXPECT_TRUE(Refuses(1, {"fence", "node", a, "c"}, "no member is called"));
  EXPECT_TRUE(Refuses(1, {"fence", "confirm-down", a, "b"}, "still running"));
  WriteFile(b / "file", "kept");
  SyncFilesystem(b);

  Covey({"fence", "node", a, "a"});
  EXPECT_EQ(StatusAt(b).at("leader"), "b");
  ASSERT_TRUE(Eventually([&] { return StableNodesAt(a).size() == 2; }));
  EXPECT_EQ(ReadFile(a / "file"), "kept");
}

TEST_F(AdminTest, StuckRecoverySaysWhatEndsTheWait) {
  const Path a = Mount("a");
  Mount("b");
  Covey({"fence", "remove", a, "process"});
  EXPECT_TRUE(Refuses(1, {"fence", "test", a}, "checks failed"));
  // Or its silence would soon prove that it has ended on this host.
  Covey({"config", "set", a, "heartbeat_timeout", "30s"});
  Daemon("b").KillAndWait();
  ASSERT_TRUE(
      Eventually([&] { return StatesAt(a) == Argv{"recovering", "dead"}; }));
  EXPECT_THAT(Covey({"status", a}),
              ::testing::ContainsRegex("node 'a': .*confirm-down"));
  Covey({"fence", "confirm-down", disk_, "b"});
  EXPECT_TRUE(Eventually([&] { return StableNodesAt(a).contains("a"); }));
}

TEST_F(AdminTest, RemovingDeadVotersLetsAWaitingNodeFormTheCluster) {
  for (const char* node : {"a", "b", "c"}) Mount(node);
  Covey({"quorum", "remove", disk_, disk_});
  CrashAll();
  const Process waiting({"covey", "serve", disk_, "-o", "node=a"});
  ASSERT_TRUE(Eventually([&] {
    return Covey({"status", disk_}).find("there is no quorum") !=
           std::string::npos;
  }));
  EXPECT_THAT(StatesAt(disk_), ElementsAre("nascent", "dead", "dead"));
  Covey({"node", "remove", disk_, "b"});
  Covey({"node", "remove", disk_, "c"});
  EXPECT_TRUE(Eventually([&] { return StatesAt(disk_) == Argv{"stable"}; }));
}

TEST_F(AdminTest, ChainIsEditedWhileNodesRun) {
  const Path a = Mount("a");
  const Path b = Mount("b");
  const Outcome added = Execute({"covey", "fence", "add", b, "lease"});
  EXPECT_TRUE(Exits(0, added));
  EXPECT_THAT(added.err, HasSubstr("gives no proof"));
  Covey({"fence", "order", a, "lease"});
  EXPECT_EQ(Report({"fence", "show", b}).at("chain"),
            Json({"lease", "process", "manual"}));
  Mount("c");

  EXPECT_TRUE(
      Refuses(1, {"fence", "add", a, "reservation"}, "no node is running"));
  EXPECT_TRUE(
      Refuses(1, {"fence", "remove", a, "manual"}, "cannot be removed"));
  EXPECT_TRUE(Refuses(2, {"fence", "add", a, "axe"}, "choose from"));
  EXPECT_TRUE(Refuses(2, {"fence", "add", a, "lease", "x=1"}, "no settings"));
  EXPECT_TRUE(
      Refuses(2, {"fence", "add", a, "lease", "--node", "a"}, "--node"));
  UnmountAll();
  EXPECT_TRUE(Refuses(1, {"fence", "add", disk_, "reservation"},
                      "has no reservations"));
}

TEST_F(AdminTest, CoordinatorDisksAreLabelledAndWatched) {
  Covey({"config", "set", disk_, "heartbeat_timeout", "1s"});
  const Path a = Mount("a");
  Mount("b");
  const Path p = QuorumImage("p");
  const Path q = QuorumImage("q");
  const Path r = MakeImage("r", 256 * kMiB);
  Covey({"mkfs", r});
  EXPECT_TRUE(Refuses(1, {"quorum", "add", a, p}, "--replace"));
  EXPECT_EQ(Stat(p).st_blocks, 0);
  EXPECT_TRUE(
      Refuses(1, {"quorum", "add", a, p, q, "--replace"}, "odd number"));
  EXPECT_TRUE(Refuses(1, {"quorum", "add", a, r, "--replace"}, "--force"));
  EXPECT_TRUE(Refuses(
      1, {"quorum", "add", a, MakeImage("s", kMiB), "--replace"}, "32 MiB"));
  EXPECT_TRUE(Refuses(1, {"quorum", "add", a, "arbiter://127.0.0.1:1"},
                      "--secret-file"));
  EXPECT_TRUE(Refuses(1, {"quorum", "remove", a, disk_}, "two nodes need"));

  Covey({"quorum", "add", a, p, q, r, "--replace", "--force"});
  EXPECT_EQ(Report({"quorum", "show", q}).at("devices").at(0).at("disks"),
            Json({p, q, r}));
  EXPECT_EQ(StatusAt(a).at("disks").size(), 1);
  EXPECT_EQ(Report({"disk", "list", a}).at("disks").size(), 4);
  ASSERT_TRUE(Eventually([&] { return KeyHolders(a, 3) == Argv{"a", "b"}; }));

  resize_file(q, 0);
  EXPECT_TRUE(Eventually([&] {
    return StatusAt(a)
               .at("warnings")
               .dump()
               .find("a quorum device has failed") != std::string::npos;
  }));
  Covey({"quorum", "add", a, disk_, "--replace"});
  EXPECT_THAT(StatusAt(a).at("warnings"), IsEmpty());
}

TEST_F(AdminTest, SecondFilesystemHasAServerOfItsOwn) {
  const Path a = Mount("a");
  Mount("b");
  const Path two = MakeImage("two.img", 256 * kMiB);
  EXPECT_TRUE(
      Refuses(1, {"mkfs", two, "--cluster", a, "--name", "test"}, "--name"));
  EXPECT_EQ(Stat(two).st_blocks, 0);
  Covey({"mkfs", two, "--cluster", a, "--name", "two"});
  const Path second = Mount("b", "fs=two", "second");
  WriteFile(second / "file", "on the second");
  EXPECT_THAT(List(a), IsEmpty());
  Covey({"relocate", second, "b"});
  EXPECT_THAT(Column(StatusAt(two).at("filesystems"), "server"),
              ElementsAre("a", "b"));
  EXPECT_TRUE(Refuses(1, {"mkfs", two, "--force"}, "in use by node"));
  EXPECT_TRUE(Refuses(1, {"fsck", two, "--repair"}, "in use"));

  UnmountAll();
  EXPECT_EQ(Report({"fsck", two}).at("files"), 1);
  EXPECT_EQ(Report({"fsck", disk_}).at("files"), 0);
  EXPECT_EQ(Report({"fsck", disk_, "--fs", "two", "--repair"}).at("files"), 1);
}

TEST_F(AdminTest, FilesystemIsAddedToAClusterAtRest) {
  EXPECT_TRUE(Refuses(1, {"mkfs", disk_, "--cluster", disk_, "--force"},
                      "that cluster already"));
  const Path two = MakeImage("two.img", 256 * kMiB);
  Covey({"mkfs", two, "--cluster", disk_, "--name", "two"});
  disk_ = two;
  const Path a = Mount("a");
  const Json filesystems = StatusAt(a).at("filesystems");
  EXPECT_THAT(filesystems.at(0).at("mounted_on"), IsEmpty());
  EXPECT_EQ(filesystems.at(1).at("mounted_on"), Json({"a"}));
  EXPECT_EQ(Report({"disk", "list", a}).at("disks").at(1).at("filesystems"),
            Json({"two"}));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(AdminTest, ReservedDiskIsAdministeredAfterACrashAndKeepsItsSecret) {
  const IscsiTarget target(
      {.images = {disk_}, .chap_user = "user", .chap_secret = "a-long-secret"});
  disk_ = target.url();
  const Path a = Mount("a");
  Mount("b");
  const auto reservation = [&] {
    return Report({"disk", "keys", disk_}).at("disks").at(0).at("reservation");
  };
  EXPECT_THAT(KeyHolders(a, 0), ElementsAre("a", "b"));
  EXPECT_EQ(reservation().at("node"), "a");
  EXPECT_THAT(Covey({"status", a}) + Covey({"disk", "keys", disk_}) +
                  Covey({"quorum", "show", disk_}),
              Not(HasSubstr("a-long-secret")));

  Covey({"config", "set", a, "heartbeat_timeout", "500ms"});
  CrashAll();
  Covey({"node", "remove", disk_, "b"});
  EXPECT_THAT(StatesAt(disk_), ElementsAre("dead"));
  Covey({"node", "remove", disk_, "a"});
  EXPECT_THAT(KeyHolders(disk_, 0), ElementsAre("a", "b"));
  Covey({"fence", "remove", disk_, "reservation"});
  // Only a disk with no reservation takes the writes of a node with no key.
  WriteFile(Mount("a") / "file", "unreserved");
  UnmountAll();
  Covey({"fence", "add", disk_, "reservation"});
  EXPECT_EQ(ReadFile(Mount("a") / "file"), "unreserved");
  EXPECT_EQ(reservation().at("node"), "a");
  UnmountAll();
}

}  // namespace
}  // namespace covey::testing
