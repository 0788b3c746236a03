#include "node/settings.h"

#include "cms/quorum.h"
#include "fence/chain.h"
#include "node/chain_settings.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"

namespace covey::node {
namespace {

using disk::Registry;
using ::testing::ElementsAre;
using testing::FailsSaying;
using ::testing::IsEmpty;
using ::testing::Not;

Registry Fresh() {
  return testing::FromText<Registry>(
      R"(disks { uuid: "first" last_path: "/first" } filesystems { id: 1 })");
}

Registry::Disk Disk(const std::string& uuid, const std::string& path) {
  Registry::Disk disk;
  disk.set_uuid(uuid);
  disk.set_last_path(path);
  return disk;
}

Registry::QuorumDevice Device(const Names& disks, const Names& nodes = {}) {
  Registry::QuorumDevice device;
  for (const std::string& name : disks)
    *device.add_disks() = Disk(name, "/" + name);
  device.mutable_nodes()->Add(nodes.begin(), nodes.end());
  return device;
}

Status Add(Registry& registry, bool reservable, const NewMechanism& mechanism) {
  ASSIGN_OR_RETURN(const fence::Entry entry, ParseMechanism(mechanism));
  return AddMechanism(registry, reservable, entry);
}

// As "step:node,node step:node".
std::string StepsIn(const Registry& registry) {
  std::string text;
  for (const auto& step : fence::StepsOf(registry, false)) {
    text += (text.empty() ? "" : " ") + fence::StepOf(step.front());
    for (const fence::Entry& entry : step) {
      if (!entry.node().empty()) text += ":" + entry.node();
    }
  }
  return text;
}

Names DevicesIn(const Registry& registry) {
  Names names;
  for (const auto& device : cms::DevicesOf(registry))
    names.push_back(cms::NameOf(device));
  return names;
}

TEST(SettingsTest, TimeoutHasBounds) {
  EXPECT_EQ(ParseHeartbeatTimeout("500ms").value(), 500ms);
  EXPECT_EQ(ParseHeartbeatTimeout("10min").value(), 10min);
  EXPECT_THAT(ParseHeartbeatTimeout("499ms"), FailsSaying("500ms to 10min"));
  EXPECT_THAT(ParseHeartbeatTimeout("601s"), FailsSaying("500ms to 10min"));
}

TEST(SettingsTest, NamesKeepTheirOrderAndMayNotRepeat) {
  EXPECT_THAT(ParseNodeNames("b,a").value(), ElementsAre("b", "a"));
  EXPECT_THAT(ParseNodeNames("").value(), IsEmpty());
  EXPECT_THAT(ParseNodeNames("a,b,a"), FailsSaying("twice"));
  EXPECT_THAT(ParseNodeNames("a,"), FailsSaying("''"));
}

TEST(SettingsTest, ServersMustLeaveARunningClusterOne) {
  Registry registry = Fresh();
  EXPECT_THAT(SetServers(registry, 1, {"typo"}, {"a", "b"}),
              FailsSaying("one of a, b"));
  EXPECT_OK(SetServers(registry, 1, {"later"}, {}));
  EXPECT_OK(SetServers(registry, 1, {"later", "b"}, {"a", "b"}));
  EXPECT_THAT(registry.filesystems(0).servers(), ElementsAre("later", "b"));
  EXPECT_OK(SetServers(registry, 1, {}, {"a", "b"}));
  EXPECT_THAT(registry.filesystems(0).servers(), IsEmpty());
}

TEST(SettingsTest, FirstDiskStaysADeviceUntilItIsReplaced) {
  Registry registry = Fresh();
  EXPECT_OK(AddQuorumDevice(registry, Device({"q"}), false, {}));
  EXPECT_THAT(DevicesIn(registry), ElementsAre("/first", "/q"));
  EXPECT_OK(AddQuorumDevice(registry, Device({"q", "r", "s"}), true, {}));
  EXPECT_THAT(DevicesIn(registry), ElementsAre("/q + /r + /s"));
  EXPECT_TRUE(UsesDisk(registry, "first"));
  EXPECT_TRUE(UsesDisk(registry, "s"));
  EXPECT_FALSE(UsesDisk(registry, "t"));
}

TEST(SettingsTest, DeviceThatBreaksARuleIsRefusedWithAdvice) {
  const auto add = [](const Registry::QuorumDevice& device, bool replace) {
    Registry registry = Fresh();
    return AddQuorumDevice(registry, device, replace, {"a", "b"});
  };
  EXPECT_THAT(add(Device({"q"}), false), FailsSaying("--replace"));
  EXPECT_THAT(add(Device({"q"}, {"a", "x"}), true), FailsSaying("--nodes"));
  EXPECT_THAT(add(Device({"q"}, {"a"}), true), FailsSaying("two or more"));
  EXPECT_THAT(add(Device({"q", "r"}), true), FailsSaying("odd number"));
  EXPECT_THAT(add(Device({"q", "r", "q"}), true), FailsSaying("twice"));
  EXPECT_THAT(add(Device({"first"}), false), FailsSaying("already"));
}

TEST(SettingsTest, DeviceIsRemovedByLabelOrElseByPath) {
  const Names voters = {"a", "b", "c"};
  Registry registry = Fresh();
  EXPECT_OK(AddQuorumDevice(registry, Device({"q"}, {"a", "b"}), true, voters));
  EXPECT_OK(
      AddQuorumDevice(registry, Device({"r"}, {"b", "c"}), false, voters));
  EXPECT_THAT(RemoveQuorumDevices(registry, {Disk("", "/s")}, voters),
              FailsSaying("not a quorum device"));
  EXPECT_OK(RemoveQuorumDevices(registry, {Disk("q", "/r")}, voters));
  EXPECT_THAT(DevicesIn(registry), ElementsAre("/r"));
  EXPECT_OK(RemoveQuorumDevices(registry, {Disk("", "/r")}, voters));
  EXPECT_THAT(DevicesIn(registry), IsEmpty());
}

TEST(SettingsTest, TwoNodesKeepTheirDevice) {
  Registry registry = Fresh();
  EXPECT_THAT(RemoveQuorumDevices(registry, {Disk("first", "")}, {"a", "b"}),
              FailsSaying("two nodes need"));
}

TEST(SettingsTest, MechanismsGoByStrengthUnlessOrdered) {
  Registry registry = Fresh();
  const auto chain = [&] { return fence::ChainOf(registry, true); };
  EXPECT_OK(Add(registry, true, {"lease"}));
  EXPECT_THAT(chain(),
              ElementsAre("reservation", "process", "lease", "manual"));
  EXPECT_OK(RemoveMechanisms(registry, true, {"reservation", "process"}));
  EXPECT_OK(Add(registry, true, {"process"}));
  EXPECT_OK(Add(registry, true, {"reservation"}));
  EXPECT_THAT(chain(),
              ElementsAre("reservation", "process", "lease", "manual"));
  EXPECT_OK(OrderMechanisms(registry, true, {"lease", "manual"}));
  EXPECT_THAT(chain(),
              ElementsAre("lease", "reservation", "process", "manual"));
}

TEST(SettingsTest, ChainEndsInManualAndHasEachKindOnce) {
  Registry registry = Fresh();
  EXPECT_THAT(RemoveMechanisms(registry, false, {"manual"}),
              FailsSaying("cannot be removed"));
  EXPECT_THAT(OrderMechanisms(registry, false, {"manual", "process"}),
              FailsSaying("stays last"));
  EXPECT_THAT(OrderMechanisms(registry, false, {"process", "process"}),
              FailsSaying("twice"));
  EXPECT_THAT(RemoveMechanisms(registry, false, {"reservation"}),
              FailsSaying("only by process, manual"));
  EXPECT_THAT(Add(registry, false, {"process"}), FailsSaying("already"));
  EXPECT_THAT(Add(registry, false, {"axe"}), FailsSaying("choose from"));
}

TEST(SettingsTest, EntriesOfOneAgentFormAStepUnlessNamedOtherwise) {
  Registry registry = Fresh();
  EXPECT_OK(Add(registry, false, {"agent", "a", "", {"agent=pdu", "plug=1"}}));
  EXPECT_OK(Add(registry, false, {"agent", "a", "", {"agent=/opt/bmc"}}));
  EXPECT_OK(Add(registry, false, {"agent", "a", "", {"agent=pdu", "plug=2"}}));
  EXPECT_OK(Add(registry, false, {"script", "b", "pdu", {"path=/x"}}));
  EXPECT_EQ(StepsIn(registry), "process pdu:a:a:b bmc:a manual");
  EXPECT_OK(OrderMechanisms(registry, false, {"bmc", "pdu"}));
  EXPECT_EQ(StepsIn(registry), "bmc:a pdu:a:a:b process manual");
  EXPECT_OK(RemoveMechanisms(registry, false, {"agent"}, "a"));
  EXPECT_EQ(StepsIn(registry), "pdu:b process manual");
  EXPECT_THAT(RemoveMechanisms(registry, false, {"pdu"}, "a"),
              FailsSaying("no entry for node 'a'"));
}

TEST(SettingsTest, BadMechanismIsRefusedAndNoSecretIsQuoted) {
  const std::pair<NewMechanism, const char*> cases[] = {
      {{"agent", "", "", {"agent=x"}}, "--node"},
      {{"agent", "a"}, "needs the setting agent="},
      {{"agent", "a", "", {"agent=./x"}}, "whole path"},
      {{"agent", "a", "", {"agent=x", "hunter2"}}, "setting 2"},
      {{"agent", "a", "", {"agent=x", "password=hunter2\naction=on"}},
       "control character"},
      {{"agent", "a", "manual", {"agent=x"}}, "name of its own"},
      {{"password=hunter2"}, "choose from"},
      {{"gate", "", "", {"address=host", "cookie=hunter2"}}, "with a port"},
      {{"gate", "", "", {"cookie=hunter2", "cookie=hunter2"}}, "twice"},
      {{"watchdog", "", "", {"timeout=2500ms"}}, "whole seconds"},
      {{"watchdog", "", "", {"password=hunter2"}}, "only device, timeout"},
      {{"watchdog", "", "dogs"}, "no --step"}};
  for (const auto& [mechanism, why] : cases) {
    EXPECT_THAT(ParseMechanism(mechanism), FailsSaying(why));
    EXPECT_THAT(ParseMechanism(mechanism), Not(FailsSaying("hunter2")));
  }
}

}  // namespace
}  // namespace covey::node
