#include "node/options.h"

#include "tests/support/matchers.h"

namespace covey::node {
namespace {

using testing::FailsSaying;

TEST(OptionsTest, AnFstabLineIsUnderstood) {
  const Options options =
      ParseOptions(
          "defaults,_netdev,x-systemd.automount,nosuid,node=a-1,cache=1G")
          .value();
  EXPECT_EQ(options.node, "a-1");
  EXPECT_EQ(options.cache_bytes, kGiB);
  EXPECT_THAT(options.kernel_flags, ::testing::ElementsAre("nosuid"));
}

TEST(OptionsTest, ListenTakesEitherKindOfAddressWithOrWithoutAPort) {
  const auto parse = [](const std::string& text) {
    const Options options = ParseOptions("listen=" + text).value();
    return absl::StrCat(options.listen_host, " ",
                        options.listen_port.value_or(0));
  };
  EXPECT_EQ(parse("127.0.0.2"), "127.0.0.2 0");
  EXPECT_EQ(parse("127.0.0.2:99"), "127.0.0.2 99");
  EXPECT_EQ(parse("::1"), "::1 0");
  EXPECT_EQ(parse("[::1]:99"), "::1 99");
}

TEST(OptionsTest, TheLastOfTwoOppositesCounts) {
  EXPECT_FALSE(ParseOptions("rw,ro")->update_atime);
  EXPECT_TRUE(ParseOptions("ro,rw")->update_atime);
  EXPECT_TRUE(ParseOptions("noatime,relatime")->update_atime);
}

TEST(OptionsTest, ABadOptionIsNamed) {
  for (const char* option : {"node=../x", "node=", "cache=1k", "listen=host",
                             "listen=127.0.0.1:70000", "ro=1", "colour"}) {
    EXPECT_THAT(ParseOptions(std::string("rw,") + option), FailsSaying(option));
  }
}

}  // namespace
}  // namespace covey::node
