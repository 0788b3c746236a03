#include "node/settings.h"

#include "cms/quorum.h"
#include "fence/manager.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"

namespace covey::node {
namespace {

using disk::Registry;
using ::testing::ElementsAre;
using testing::FailsSaying;
using ::testing::IsEmpty;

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
  EXPECT_OK(AddMechanism(registry, true, "lease"));
  EXPECT_THAT(chain(),
              ElementsAre("reservation", "process", "lease", "manual"));
  EXPECT_OK(RemoveMechanisms(registry, true, {"reservation", "process"}));
  EXPECT_OK(AddMechanism(registry, true, "process"));
  EXPECT_OK(AddMechanism(registry, true, "reservation"));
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
  EXPECT_THAT(AddMechanism(registry, false, "process"), FailsSaying("already"));
  EXPECT_THAT(AddMechanism(registry, false, "axe"), FailsSaying("choose from"));
}

}  // namespace
}  // namespace covey::node
