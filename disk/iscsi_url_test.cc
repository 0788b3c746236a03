#include "disk/iscsi_url.h"

#include "disk/disk.h"
#include "tests/support/matchers.h"

namespace covey::disk {
namespace {

using ::testing::AllOf;
using testing::FailsSaying;
using ::testing::FieldsAre;
using ::testing::Not;

TEST(IscsiUrlTest, ParsesEveryPart) {
  EXPECT_THAT(ParseIscsiUrl("iscsi://san/iqn.2026-01.a:b/0").value(),
              FieldsAre("san:3260", "iqn.2026-01.a:b", 0, "", ""));
  EXPECT_THAT(ParseIscsiUrl("iscsi://iqn.x:u%a@/%?b@[::1]:7/t/300").value(),
              FieldsAre("[::1]:7", "t", 300, "iqn.x:u", "a@/%?b"));
}

TEST(IscsiUrlTest, RefusesMalformedUrlsWithoutShowingTheSecret) {
  EventLoop loop;
  const std::pair<std::string, std::string> cases[] = {
      {"iscsi:/u%hush@h/t/1", "starts wrongly"},
      {"ISCSI://u%hush@h/t/1", "starts wrongly"},
      {"iscsi://", "target's name and a LUN"},
      {"iscsi://u%hush@h/t", "target's name and a LUN"},
      {"iscsi://u%hush/t/1", "the host"},
      {"iscsi://u%hush@/t/1", "the host"},
      {"iscsi://u%hush@::1/t/1", "the host"},
      {"iscsi://u%hush@h:0/t/1", "the port"},
      {"iscsi://u%hush@h:65536/t/1", "the port"},
      {"iscsi://u%hush@h//1", "the target's name is"},
      {"iscsi://u%hush@h/t\n/1", "the target's name is"},
      {"iscsi://u%hush@h/t/-1", "the LUN"},
      {"iscsi://u%hush@h/t/16384", "the LUN"},
      {"iscsi://h/t/1?target_password=hush", "the LUN"},
      {"iscsi://h/t/1?target_password=a@hush", "target's name and a LUN"},
      {"iscsi://u:hush@h/t/1", "needs both"},
      {"iscsi://%hush@h/t/1", "needs both"},
      {"iscsi://u%hush" + std::string(252, 'x') + "@h/t/1", "longer than"}};
  for (const auto& [url, why] : cases) {
    EXPECT_THAT(OpenDisk(loop, url),
                AllOf(FailsSaying(why), Not(FailsSaying("hush")),
                      Not(FailsSaying("\n"))))
        << url;
  }
}

TEST(IscsiUrlTest, WithoutSecretLeavesWhatStillNamesTheDisk) {
  EXPECT_EQ(WithoutSecret("iscsi://u%a@?b@h:1/t/1"), "iscsi://h:1/t/1");
  EXPECT_EQ(WithoutSecret("iscsi://u@h/t/1"), "iscsi://h/t/1");
  EXPECT_EQ(WithoutSecret("iscsi://h/t/1"), "iscsi://h/t/1");
  EXPECT_EQ(WithoutSecret("/a%b@c"), "/a%b@c");
}

}  // namespace
}  // namespace covey::disk
