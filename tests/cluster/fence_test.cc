// Stock fence agents on simulated hardware, scripts, the watchdog and the call
// for an operator.

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "tests/cluster/harness/fenced_cluster.h"
#include "tests/cluster/harness/watchdog_stand_in.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::ContainsRegex;
using ::testing::HasSubstr;
using ::testing::Not;

const std::string kAddress = Network::kBridgeAddress;

class FenceTest : public FencedClusterTest {
 protected:
  void SetUp() override { FormatUnfenced(); }

  static std::string Lab(const std::string& script, Argv arguments) {
    arguments.insert(arguments.begin(), {"env", "ADDRESS=" + kAddress,
                                         SourcePath("tests/lab/" + script)});
    return MustExecuteApart(arguments);
  }

  Outcome TryToAdd(const std::string& kind, const std::string& node,
                   Argv more) {
    more.insert(more.begin(), {"fence", "add", disk_, kind, "--node", node});
    return Covey("admin", more);
  }
  void Add(const std::string& kind, const std::string& node, const Argv& more) {
    ASSERT_TRUE(Exits(0, TryToAdd(kind, node, more)));
  }

  static std::string WriteScript(const std::string& name,
                                 const std::string& body) {
    WriteFile(Scratch(name), "#!/bin/sh\n" + body + "\n");
    MUST(chmod(Scratch(name).c_str(), 0755));
    return Scratch(name);
  }
  static std::string ReadIfThere(const std::string& name) {
    return exists(Scratch(name)) ? ReadFile(Scratch(name)) : "";
  }
  static bool IsLinkUp(const std::string& host) {
    return !MustExecuteApart({"ip", "link", "show", "san-" + host, "up"})
                .empty();
  }
};

// Each node's daemon runs for as long as its BMC says that it has power.
class PowerTest : public FenceTest {
 protected:
  void SetUp() override {
    FenceTest::SetUp();
    for (const std::string node : {"a", "b"}) {
      Argv up =
          network_.On(node, {"covey", "serve", disk_, "-o", "node=" + node});
      up.insert(up.begin(), {"up", Bmc(node), node == "a" ? "623" : "624"});
      Lab("bmc.sh", up);
      MountWhenUp(node);
    }
  }

  static std::string Bmc(const std::string& node) {
    return Scratch("bmc-" + node);
  }
  static bool HasPower(const std::string& node) {
    return Lab("bmc.sh", {"power", Bmc(node), "status"}) == "on\n";
  }
  void MountWhenUp(const std::string& node) {
    Await("its daemon", [&] {
      const Outcome list = Covey("admin", {"node", "list", disk_, node});
      return list.out.find("stable") != std::string::npos;
    });
    Boot(node);
  }

  static Argv Ipmi(const std::string& port) {
    return {"agent=fence_ipmilan", "ip=" + kAddress,   "ipport=" + port,
            "lanplus=1",           "cipher=3",         "username=admin",
            "--secret-file",       Scratch("password")};
  }
  static Argv Outlet(int plug, int port = 161) {
    return {"agent=fence_apc_snmp",
            "ip=" + kAddress,
            absl::StrCat("ipport=", port),
            "community=private",
            "snmp_version=2c",
            absl::StrCat("plug=", plug)};
  }
};

TEST_F(PowerTest, IpmiSwitchesAStoppedServerOffAndItsPasswordStaysHidden) {
  WriteFile(Scratch("password"), "# The BMC's.\r\npassword=secret\r\n");
  Argv watched = Ipmi("623");
  watched[0] = "agent=" + WriteScript("fence_ipmilan", R"sh(
    cat /proc/$$/cmdline /proc/$$/environ /proc/$PPID/cmdline >>"$0.seen"
    exec /usr/sbin/fence_ipmilan "$@")sh");
  Add("agent", "a", watched);
  const Outcome half = Covey("admin", {"fence", "test", disk_});
  EXPECT_THAT(half.out, HasSubstr("node 'b': only the manual mechanism"));
  EXPECT_TRUE(Exits(1, half));
  Add("agent", "b", Ipmi("624"));
  EXPECT_THAT(
      Admin({"fence", "test", disk_}),
      HasSubstr("fence_ipmilan 192.0.2.254 for node 'a', from node 'b'"));
  EXPECT_TRUE(HasPower("a") && HasPower("b"));

  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("fence_ipmilan has switched its power off"));
  EXPECT_FALSE(HasPower("a"));
  AwaitExit("a");
  const std::string shown = Admin({"fence", "show", disk_}) +
                            Admin({"fence", "show", disk_, "--json"}) +
                            Admin({"status", disk_, "--json"}) + LogOf("b");
  EXPECT_THAT(shown,
              AllOf(HasSubstr("password=(hidden)"), Not(HasSubstr("secret"))));
  EXPECT_THAT(Printable(ReadIfThere("fence_ipmilan.seen")),
              AllOf(HasSubstr("node=b"), Not(ContainsRegex("[^-]secret"))));
  Crash({"b"});
  EXPECT_TRUE(EndsClean());
  EXPECT_THAT(Admin({"fence", "show", disk_}), Not(HasSubstr("secret")));
}

TEST_F(PowerTest, StepsThatFailHangOrLackThePlugLeadToTheNext) {
  Lab("pdu.sh", {"up", Scratch("old"), "162", Bmc("b"), Bmc("a")});
  Lab("pdu.sh", {"up", Scratch("pdu"), "161", Bmc("a"), Bmc("b")});
  const auto refusal = [&](Argv settings, const std::string& more) {
    if (!more.empty()) settings.push_back(more);
    const Outcome outcome = TryToAdd("agent", "a", settings);
    EXPECT_TRUE(Exits(1, outcome));
    return outcome.err;
  };
  EXPECT_THAT(refusal(Outlet(7), ""), HasSubstr("plug does not exist"));
  EXPECT_THAT(refusal(Outlet(1), "colour=red"),
              HasSubstr("no option 'colour'"));
  EXPECT_THAT(refusal(Outlet(1), "snmp_auth_prot=9"),
              HasSubstr("one of MD5, SHA"));
  EXPECT_THAT(refusal({"agent=fence_apc_snmp", "plug=1"}, ""),
              HasSubstr("needs ip="));
  EXPECT_THAT(
      refusal({"agent=fence_apc_snmp", "ip=" + kAddress, "plug=1,7"}, ""),
      HasSubstr("each plug by itself"));
  EXPECT_THAT(
      refusal({"agent=fence_heuristics_ping", "ping_targets=" + kAddress}, ""),
      HasSubstr("no action status"));
  EXPECT_THAT(refusal({"agent=fence_nothing"}, ""), HasSubstr("not installed"));

  const std::string only_fence = R"([ "$1" = fence ] || exit 11; )";
  Add("script", "a",
      {"--step", "fails", "token=hunter2",
       "path=" + WriteScript("fails", only_fence + "grep token >&2; exit 1")});
  Add("script", "a",
      {"--step", "hangs", "timeout=1s",
       "path=" + WriteScript("hangs", only_fence + "sleep infinity")});
  // One feed's word is not enough.
  Add("script", "a",
      {"--step", "half", "path=" + WriteScript("yes", "exit 0")});
  Argv vanishing = Outlet(2, 162);
  vanishing.insert(vanishing.end(), {"--step", "half"});
  Add("agent", "a", vanishing);
  Add("agent", "a", Outlet(1));
  Admin({"fence", "order", disk_, "fails", "hangs", "half"});
  Lab("pdu.sh", {"down", Scratch("old")});
  Lab("pdu.sh", {"up", Scratch("old"), "162", Bmc("b")});
  EXPECT_THAT(
      Covey("admin", {"fence", "test", disk_}).out,
      HasSubstr(
          "half 192.0.2.254 for node 'a', from node 'b': the device says off"));

  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("fence_apc_snmp has switched its power off"));
  EXPECT_THAT(LogOf("b"),
              AllOf(HasSubstr("by fails: it exited with 1: token=(hidden)"),
                    HasSubstr("by hangs: it timed out"),
                    HasSubstr("by half: the device has no plug '2'"),
                    Not(HasSubstr("hunter2"))));
  EXPECT_FALSE(HasPower("a"));
  AwaitExit("a");
  Crash({"b"});
  EXPECT_TRUE(EndsClean());
}

TEST_F(PowerTest, OfTwoNodesThatAreSplitExactlyOneGoesOn) {
  LimitTime(IsLongRun() ? 30min : 3min);
  Lab("pdu.sh", {"up", Scratch("pdu"), "161", Bmc("a"), Bmc("b")});
  Add("agent", "a", Outlet(1));
  Add("agent", "b", Outlet(2));
  std::map<std::string, int> tally;
  for (int round = 0; round < (IsLongRun() ? 50 : 2) && !HasFailure();
       round++) {
    Await("both keys", [&] {
      return Admin({"disk", "keys", disk_}).find("2 emulated") !=
             std::string::npos;
    });
    const std::string winner = Split();
    const std::string loser = winner == "a" ? "b" : "a";
    EXPECT_TRUE(HasPower(winner));
    // A loser that is quick to say that it has stopped is spared.
    const bool spared = HasPower(loser);
    tally[winner + (spared ? " won by word" : " won by power")]++;
    network_.Heal();
    if (!spared) {
      AwaitExit(loser);
      Lab("bmc.sh", {"power", Bmc(loser), "on"});
      MountWhenUp(loser);
    }
    AwaitMembers({"a", "b"});
    EXPECT_EQ(ReadFile(Scratch(loser) / "split"),
              ReadFile(Scratch(winner) / "split"));
  }
  std::cout << ::testing::PrintToString(tally) << "\n";
  Crash({"a", "b"});
  EXPECT_TRUE(EndsClean());
}

TEST_F(FenceTest, ASwitchPortIsCutAndIsOpenedWhenTheNodeReturns) {
  Lab("switch.sh", {"up", Scratch("switch"), "161", "san-a", "san-b"});
  Add("agent", "a",
      {"agent=fence_ifmib", "ip=" + kAddress, "community=private",
       "plug=san-a"});
  BootInTurn({"a", "b"});
  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("fence_ifmib has switched its port off"));
  EXPECT_FALSE(IsLinkUp("a"));
  ExpectReturn();
  EXPECT_TRUE(IsLinkUp("a"));
  EXPECT_TRUE(EndsClean());
}

TEST_F(FenceTest, TheExampleScriptFencesAndAnAdministratorLifts) {
  Add("script", "a",
      {"path=" + SourcePath("examples/fence-by-link.sh").string(), "link=san-a",
       absl::StrCat("via=nsenter --net=/proc/", gettid(), "/ns/net")});
  BootInTurn({"a", "b"});
  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("fence-by-link.sh has fenced it"));
  EXPECT_FALSE(IsLinkUp("a"));
  Crash({"a"});
  EXPECT_THAT(WarningsOn("b"), HasSubstr("covey fence lift"));
  EXPECT_THAT(
      ExecuteApart(network_.On("admin", MountCommand("a", "", "twin"))).err,
      HasSubstr("node 'a' may still be running on host 'a'"));
  EXPECT_TRUE(Exits(1, Covey("admin", {"fence", "lift", disk_, "b"})));
  Admin({"fence", "lift", disk_, "a"});
  EXPECT_TRUE(HasPattern(Boot("a") / "contested", 3, kMiB));
  EXPECT_TRUE(EndsClean());
}

TEST_F(FenceTest, AScriptHearsOfEachEventAndOneThatDiffersKeepsItsNodeOut) {
  const std::string path = WriteScript("script", R"sh(
    cd "$(dirname "$0")"
    echo "$1 $(sort | paste -sd ' ')" >>verbs
    [ "$1" != compare ] || cat edition)sh");
  WriteFile(Scratch("edition"), "1\n");
  Admin({"fence", "add", disk_, "script", "path=" + path, "note=$(a) b"});
  BootInTurn({"a", "b"});
  Admin({"fence", "test", disk_});
  Admin({"fence", "node", disk_, "b"});
  AwaitMembers({"a", "b"});
  Shutdown("b");
  for (const char* line : {"join cluster=test note=$(a) b self=b",
                           "check cluster=test node=b note=$(a) b self=a",
                           "lift cluster=test node=b note=$(a) b self=a",
                           "exit cluster=test note=$(a) b self=b",
                           "unjoin cluster=test note=$(a) b self=b"}) {
    EXPECT_TRUE(Eventually([&] {
      return ReadIfThere("verbs").find(line) != std::string::npos;
    })) << line
        << " is not in " << ReadIfThere("verbs");
  }
  WriteFile(Scratch("edition"), "2\n");
  EXPECT_THAT(TryToMount("b").err,
              HasSubstr("is '2' here, and '1' for the cluster"));
  EXPECT_TRUE(EndsClean());
}

TEST_F(FenceTest, AWatchdogResetsAStoppedNodeBeforeAnythingIsGivenAway) {
  BootInTurn({"a", "b"});
  std::atomic<bool> recovered_first = false;
  WatchdogStandIn dog_a(Scratch("dog-a"), [&] {
    recovered_first = LogOf("b").find("cannot write") != std::string::npos;
    Signal("a", SIGKILL);
  });
  WatchdogStandIn dog_b(Scratch("dog-b"), [] {});
  Add("watchdog", "a", {"device=/dev/null", "timeout=3s"});
  Await("a warning", [&] {
    return WarningsOn("a").find("no watchdog") != std::string::npos;
  });
  for (const std::string node : {"a", "b"}) {
    Add("watchdog", node,
        {"device=" + Scratch("dog-" + node).string(), "timeout=3s"});
  }
  Await("both to run", [&] {
    return Covey("admin", {"fence", "test", disk_}).exit_code == 0;
  });

  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("its watchdog has reset its host"));
  EXPECT_EQ(dog_a.resets(), 1);
  EXPECT_FALSE(recovered_first);
  AwaitExit("a");
  EXPECT_TRUE(dog_b.running());
  EXPECT_TRUE(EndsClean());
  EXPECT_TRUE(Eventually([&] { return !dog_b.running(); }));
  EXPECT_EQ(dog_b.resets(), 0);
}

TEST_F(FenceTest, AnOperatorIsCalledOnceWhenNothingElseGivesProof) {
  const std::string call = WriteScript("call", R"sh(cat >>"$0.log")sh");
  Admin({"fence", "add", disk_, "manual", "command=" + call});
  BootInTurn({"a", "b"});
  Crash({"a"});
  const std::string once = "cluster=test\nself=b\nnode=a\nhost=a\n";
  Await("the call", [&] { return ReadIfThere("call.log") == once; });
  EXPECT_THAT(WarningsOn("b"), HasSubstr("covey fence confirm-down"));
  Admin({"fence", "confirm-down", disk_, "a"});
  AwaitMembers({"b"});
  EXPECT_EQ(ReadIfThere("call.log"), once);
  EXPECT_TRUE(EndsClean());
}

}  // namespace
}  // namespace covey::testing
