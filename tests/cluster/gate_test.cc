// A gate in front of a real iSCSI target.

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "disk/disk.h"
#include "fence/gate_client.h"
#include "tests/cluster/harness/fenced_cluster.h"
#include "tests/cluster/harness/workload.h"
#include "tests/support/freezer.h"

namespace covey::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

constexpr uint16_t kPort = 7411;
constexpr char kCookie[] = "the cookie of the test cluster";

std::string PlaceOf(uint16_t port) {
  return absl::StrCat(Network::kBridgeAddress, ":", port);
}

Task<StatusOr<grits::Order>> Confirm(grits::Order order) { co_return order; }

bool HasLanded(const Path& image) {
  return ReadFile(image).starts_with(Pattern(1, 0, kBlockBytes).view());
}

class GateTest : public FencedClusterTest {
 protected:
  // Another cluster comes first, so that the gate has to tell them apart.
  static Path WriteConfig(const std::string& resource, const std::string& boot,
                          uint16_t port = kPort,
                          const char* address_of_a = "198.51.100.1") {
    std::string text = absl::StrFormat(
        "listen = '%s'\nstate = '%s'\n"
        "[[cluster]]\nname = 'other'\ncookie = 'the cookie of another "
        "cluster'\n"
        "[[cluster]]\nname = 'test%d'\ncookie = '%s'\nboot = '%s'\n%s\n",
        PlaceOf(port), Scratch(absl::StrCat("state", port)).string(), port,
        kCookie, boot, resource);
    for (const auto& [node, address] :
         {std::pair("a", address_of_a), {"b", "198.51.100.2"}}) {
      absl::StrAppendFormat(&text,
                            "[[cluster.node]]\nname = '%s'\ninitiator = '%s'\n"
                            "address = '%s'\n",
                            node, InitiatorOf(node), address);
    }
    Path path = Scratch(absl::StrCat("gate", port, ".toml"));
    WriteFile(path, text);
    return path;
  }
  std::string Masking() const {
    return "[[cluster.tgt]]\ntarget = 1\nsocket = '" +
           target_->control_socket() + "'";
  }
  std::string Filtering() const {
    return absl::StrFormat(
        R"([[cluster.nftables]]
        ports = [3260]
        others = ["198.51.100.3"]
        drain = ["env", "TGT_IPC_SOCKET=%s", "%s", "1"])",
        target_->control_socket(),
        SourcePath("examples/drain-tgt.sh").string());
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
  first.KillAndWait();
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

TEST_F(GateTest, AllGatesOfAStepAreSetAtOnceAndAllMustAnswer) {
  FormatUnfenced(/*masked=*/true);
  const ProcessHandle slow =
      StartGate(WriteConfig("[[cluster.nftables]]\nports = [9]\nsettle = '1ms'",
                            "none", kPort + 1),
                /*open=*/true, kPort + 1);
  const Path config = WriteConfig(Masking(), "none");
  const ProcessHandle gate = StartGate(config, /*open=*/true);
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie, kPort + 1, {"timeout=300s"})));
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie)));
  BootInTurn({"a", "b"});
  slow.Signal(SIGSTOP);
  Signal("a", SIGSTOP);
  Await("the second gate", [&] { return AccessAt(config) == "none write"; });
  EXPECT_THAT(LogOf("b"), Not(HasSubstr("node a cannot write")));
  slow.Signal(SIGCONT);
  AwaitMembers({"b"});
  Signal("a", SIGCONT);
  AwaitMembers({"a", "b"});
  EXPECT_TRUE(EndsClean());
}

// No cluster: the test is both the leader and a node with a write in flight.
class QueuedWriteTest : public GateTest,
                        public ::testing::WithParamInterface<bool> {};

TEST_P(QueuedWriteTest, SetReturnsOnlyOnceItHasLandedAndNeedsTheCookie) {
  const bool masked = GetParam();
  AddFabric();
  const FreezableImage image(16 * kMiB);
  IscsiTarget::Options options = {.images = {image.path()},
                                  .address = kTargetAddress};
  if (masked) options.initiators = {InitiatorOf("admin")};
  target_.emplace(options);
  const absl::Cleanup stop = [&] { target_.reset(); };
  const Path config = WriteConfig(masked ? Masking() : Filtering(), "none",
                                  kPort, /*address_of_a=*/kTargetAddress);
  const ProcessHandle gate = StartGate(config, /*open=*/true);
  EventLoop loop;
  StatusOr<std::unique_ptr<disk::Disk>> victim;
  Await("access", [&] {
    victim =
        disk::OpenDisk(loop, target_->url(), {.initiator = InitiatorOf("a")});
    return victim.ok();
  });

  const auto equipment = fence::NewRealEquipment(loop);
  grits::Request deny;
  deny.mutable_set()->set_generation(1);
  deny.mutable_set()->add_deny("a");
  const auto confirm = [&](const grits::SetMe&) { return Confirm(deny.set()); };
  fence::GateClient stranger(loop, *equipment, PlaceOf(kPort),
                             "not the cookie of anybody");
  EXPECT_FALSE(loop.RunUntilDone(stranger.Call(deny, confirm)).ok());
  fence::GateClient neighbour(loop, *equipment, PlaceOf(kPort),
                              "the cookie of another cluster");
  EXPECT_TRUE(loop.RunUntilDone(neighbour.Call(deny, confirm)).ok());
  EXPECT_EQ(AccessAt(config), "write write");

  image.Freeze();
  const absl::Cleanup thaw = [&] { image.Thaw(); };
  const Future<Status> late = (*victim)->Write(0, {Pattern(1, 0, kBlockBytes)});
  // The target takes one login's commands in order.
  ASSERT_TRUE(loop.RunUntilDone((*victim)->reservations()->Read()).ok());
  fence::GateClient leader(loop, *equipment, PlaceOf(kPort), kCookie);
  Scope scope(loop);
  auto set = Start(scope, leader.Call(deny, confirm));
  const auto pending = [&] {
    loop.RunUntilDone(Sleep(loop, 10ms));
    return !set.await_ready();
  };
  Await("the denial", [&] {
    return !pending() || ReadFile("run/server-7411.log").find("denies a") !=
                             std::string::npos;
  });
  EXPECT_TRUE(Throughout(1s, pending))
      << target_->Admin({"--mode=conn", "--op=show", "--tid=1"});
  EXPECT_FALSE(HasLanded(image.path()));
  image.Thaw();
  Await("the outcome", std::not_fn(pending));
  EXPECT_TRUE(HasLanded(image.path()));
  EXPECT_TRUE(set.await_resume().ok());
}

INSTANTIATE_TEST_SUITE_P(Masked, QueuedWriteTest, ::testing::Bool());

TEST_F(GateTest, AClusterFormsBehindAReadOnlyGateThatIsItsQuorumDevice) {
  FormatUnfenced(/*masked=*/true);
  const Path config = WriteConfig(Masking(), "read-only");
  const ProcessHandle first = StartGate(config, /*open=*/true);
  ASSERT_TRUE(Exits(0, TryToAddGate(kCookie)));
  WriteFile(Scratch("cookie"), kCookie);
  Admin({"quorum", "add", disk_, "gate://" + PlaceOf(kPort), "--replace",
         "--secret-file", Scratch("cookie")});
  first.KillAndWait();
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
