#include "gate/config.h"

#include "absl/strings/str_replace.h"
#include "tests/support/matchers.h"

namespace covey::gate {
namespace {

using testing::FailsSaying;

constexpr char kSample[] = R"(listen = "[::]:7411"
state = "/state"
[[cluster]]
name = "media"
cookie = "hunter2 hunter2 hunter2"
node = [{name = "a", address = "192.0.2.1", initiator = "iqn.x:a"},
        {name = "b", address = "2001:db8::2", initiator = "iqn.x:b"}]
tgt = {target = 1}
nftables = {ports = [3260], settle = "2s"}
nfs = {directory = "/srv"}
[natalie]
exports_file = "/exports"
restart = ["true"]
export = {directory = "/srv", id = 7, access = "2001:db8::2=ro:192.0.2.1=rw"}
)";

TEST(ConfigTest, ReadsEachKindOfResource) {
  ASSERT_OK_AND_ASSIGN(const Config config, ParseConfig(kSample));
  EXPECT_EQ(config.listen->host, "::");
  const ClusterConfig& cluster = config.clusters.at(0);
  EXPECT_EQ(cluster.boot, grits::NONE);
  EXPECT_EQ(cluster.targets.at(0).initiators.at("b"), "iqn.x:b");
  EXPECT_EQ(cluster.filters.at(0).settle, 2s);
  EXPECT_EQ(FormatRights(config.natalie->exports.at("/srv").rights),
            "192.0.2.1=rw:2001:db8::2=ro");
}

TEST(ConfigTest, AMistakeIsNamedWithItsLineAndNoSecret) {
  const char* const cases[][3] = {
      {"cookie", "cokie", "line 5: cokie is not a setting"},
      {"hunter2 hunter2 ", "", "line 5: cookie needs 16"},
      {"\"hunter2 hunter2 hunter2\"", "hunter2", "line 5, column"},
      {"[::]:7411", "::", "line 1: listen must be an address and a port"},
      {"iqn.x:b", "iqn.x:a", "line 7: initiator is used twice"},
      {", initiator = \"iqn.x:b\"", "", "each have an initiator"},
      {"address = \"192.0.2.1", "address = \"192.0.2.1; flush", "IP address"},
      {", settle = \"2s\"", "", "drain or settle"},
      {"[3260]", "[\"3260\"]", "ports must be a number"},
      {":192.0.2.1=rw", "", "is not exported to 192.0.2.1"},
      {"192.0.2.1=rw", "*=rw", "is not written as"},
      {"/srv", "/s\\\"rv", "no quote"}};
  for (const auto& [from, to, why] : cases) {
    const auto config = ParseConfig(absl::StrReplaceAll(kSample, {{from, to}}));
    EXPECT_THAT(config, FailsSaying(why));
    EXPECT_THAT(config, ::testing::Not(FailsSaying("hunter2")));
  }
}

}  // namespace
}  // namespace covey::gate
