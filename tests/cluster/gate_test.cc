// A gate in front of a real iSCSI target.

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "disk/disk.h"
#include "tests/cluster/harness/fenced_cluster.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

using ::testing::HasSubstr;

constexpr uint16_t kPort = 7411;
constexpr char kCookie[] = "the cookie of the test cluster";

std::string PlaceOf(uint16_t port) {
  return absl::StrCat(Network::kBridgeAddress, ":", port);
}

class GateTest : public FencedClusterTest {
 protected:
  // Another cluster comes first, so that the gate has to tell them apart.
  static Path WriteConfig(const std::string& resource, const std::string& boot,
                          uint16_t port = kPort) {
    std::string text = absl::StrFormat(
        "listen = '%s'\nstate = '%s'\n"
        "[[cluster]]\nname = 'other'\ncookie = 'the cookie of another "
        "cluster'\n"
        "[[cluster]]\nname = 'test%d'\ncookie = '%s'\nboot = '%s'\n%s\n",
        PlaceOf(port), Scratch(absl::StrCat("state", port)).string(), port,
        kCookie, boot, resource);
    for (const auto& [node, number] : {std::pair("a", 1), {"b", 2}}) {
      absl::StrAppendFormat(&text,
                            "[[cluster.node]]\nname = '%s'\ninitiator = '%s'\n"
                            "address = '198.51.100.%d'\n",
                            node, InitiatorOf(node), number);
    }
    Path path = Scratch(absl::StrCat("gate", port, ".toml"));
    WriteFile(path, text);
    return path;
  }
  std::string Masking() const {
    return "[[cluster.tgt]]\ntarget = 1\nsocket = '" +
           target_->control_socket() + "'";
  }
  // tgt lists a connection until its writes have landed.
  std::string Filtering() const {
    return absl::StrFormat(
        R"([[cluster.nftables]]
        ports = [3260]
        others = ["198.51.100.3"]
        drain = ["sh", "-c", """while TGT_IPC_SOCKET=%s tgtadm -m conn -o show -t 1 | \
                 grep -qwF $0; do sleep 0.05; done"""])",
        target_->control_socket());
  }

  static ProcessHandle StartGate(const Path& config, bool open,
                                 uint16_t port = kPort) {
    Argv argv = {"covey", "gate", "--config", config};
    if (open) argv.emplace_back("--open");
    return StartListening(argv, port);
  }
  Outcome TryToAddGate(const std::string& cookie, uint16_t port = kPort,
                       Argv more = {}) {
    more.insert(more.begin(), {"fence", "add", disk_, "gate",
                               "address=" + PlaceOf(port), "cookie=" + cookie});
    return Covey("admin", more);
  }

  // As "write none", for a and b.
  static std::string AccessAt(const Path& config, uint16_t port = kPort) {
    const Json nodes =
        Json::parse(MustExecuteApart({"covey", "gate", "--config", config,
                                      "--show", "--json"}))
            .at("clusters")
            .at(absl::StrCat("test", port))
            .at("nodes");
    return nodes.at("a").get<std::string>() + " " +
           nodes.at("b").get<std::string>();
  }
  bool CanRead(const std::string& host) const {
    return Covey(host, {"config", "get", disk_}).exit_code == 0;
  }
};

TEST_F(GateTest, MaskingShutsAStoppedNodeOutAndHoldsAcrossARestart) {
  FormatUnfenced(/*masked=*/true);
  const Path config = WriteConfig(Masking(), "none");
  const ProcessHandle first = StartGate(config, /*open=*/true);
  Await("access", [&] { return CanRead("a") && CanRead("b"); });
  BootInTurn({"a", "b"});
  EXPECT_THAT(TryToAddGate("not the cookie of anybody").err,
              HasSubstr("does not know that secret"));
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie)));
  Admin({"fence", "test", disk_});
  target_->Admin(
      {"--mode=target", "--op=bind", "--tid=1", "--initiator-address=ALL"});
  EXPECT_THAT(Covey("admin", {"fence", "test", disk_}).out,
              HasSubstr("is bound to ALL"));
  target_->Admin(
      {"--mode=target", "--op=unbind", "--tid=1", "--initiator-address=ALL"});

  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("gate 192.0.2.254:7411 denies it"));
  EXPECT_FALSE(CanRead("a"));
  // It shuts all out as it starts, and asks the cluster whom to let in.
  Workload work({Scratch("b")}, "restart");
  KillAndWait(first);
  const ProcessHandle second = StartGate(config, /*open=*/false);
  Await("SetMe", [&] { return AccessAt(config) == "none write"; });
  work.AwaitProgress();
  work.Finish();
  work.ExpectAllOn(Scratch("b"));
  EXPECT_FALSE(CanRead("a"));
  ExpectReturn();
  EXPECT_EQ(AccessAt(config), "write write");
  EXPECT_TRUE(EndsClean());
}

TEST_F(GateTest, AFilterShutsAStoppedNodeOutWhenTheGateBeforeItHangs) {
  FormatUnfenced();
  const ProcessHandle hung =
      StartGate(WriteConfig("[[cluster.nftables]]\nports = [9]\nsettle = '1ms'",
                            "none", kPort + 1),
                /*open=*/true, kPort + 1);
  const Path config = WriteConfig(Filtering(), "none");
  const ProcessHandle gate = StartGate(config, /*open=*/true);
  ASSERT_TRUE(Exits(
      0, TryToAddGate(kCookie, kPort + 1, {"--step", "hung", "timeout=2s"})));
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie)));
  BootInTurn({"a", "b"});
  {
    EventLoop loop;
    const auto stranger =
        disk::OpenDisk(loop, disk_, {.read_only = true}).value();
    EXPECT_THAT(Covey("admin", {"fence", "test", disk_}).out,
                HasSubstr("may be a node"));
  }
  hung.Signal(SIGSTOP);

  EXPECT_THAT(StopTheServerAndRecover(),
              HasSubstr("gate 192.0.2.254:7411 denies it"));
  EXPECT_THAT(LogOf("b"),
              HasSubstr("cannot fence node a by hung: it timed out"));
  EXPECT_THAT(WarningsOn("b"),
              HasSubstr("gate 192.0.2.254:7412: it does not answer"));
  EXPECT_FALSE(CanRead("a"));
  hung.Signal(SIGCONT);
  ExpectReturn();
  EXPECT_TRUE(EndsClean());
}

TEST_F(GateTest, AClusterFormsBehindAReadOnlyGateThatIsItsQuorumDevice) {
  FormatUnfenced(/*masked=*/true);
  const Path config = WriteConfig(Masking(), "read-only");
  const ProcessHandle first = StartGate(config, /*open=*/true);
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie)));
  WriteFile(Scratch("cookie"), kCookie);
  Admin({"quorum", "add", disk_, "gate://" + PlaceOf(kPort), "--replace",
         "--secret-file", Scratch("cookie")});
  KillAndWait(first);
  const ProcessHandle second = StartGate(config, /*open=*/false);
  Await("the posture",
        [&] { return AccessAt(config) == "read read" && CanRead("a"); });
  EXPECT_THAT(Covey("a", {"config", "set", disk_, "servers", "a"}).err,
              HasSubstr("write-protected"));

  Boot("a");
  Await("the other to be allowed", [&] { return CanRead("b"); });
  Boot("b");
  Await("both keys", [] {
    return ExecuteApart({"sh", "-c", "cat state7411/keys-*"}).out == "0\n1\n";
  });
  Split();
  EXPECT_THAT(ReadFile(Scratch("run/server-7411.log")),
              HasSubstr("has won a race"));
  network_.Heal();
  // The loser's own status needs the disk. It is admitted before it has that.
  Await("both to be stable", [&] {
    const Json nodes =
        Json::parse(Admin({"status", disk_, "--json"})).at("nodes");
    return nodes.at(0).at("state") == "stable" &&
           nodes.at(1).at("state") == "stable";
  });
  AwaitMembers({"a", "b"});

  ASSERT_TRUE(Exits(0, Covey("b", {"fence", "self", Scratch("b")})));
  EXPECT_THAT(ReadFile(Scratch("run/server-7411.log")),
              HasSubstr("b denies itself"));
  MustExecuteApart({"covey", "gate", "--config", config, "--allow", "b",
                    "--cluster", "test7411"});
  EXPECT_EQ(AccessAt(config), "write write");
  AwaitMembers({"a", "b"});
  EXPECT_TRUE(EndsClean());
}

}  // namespace
}  // namespace covey::testing
