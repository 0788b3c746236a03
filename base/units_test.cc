#include "base/units.h"

#include "base/buffer.h"
#include "tests/support/matchers.h"

namespace covey {
namespace {

using testing::FailsSaying;

TEST(UnitsTest, SizesAreReadAsPeopleWriteThem) {
  EXPECT_EQ(ParseSize("4096").value(), 4096);
  EXPECT_EQ(ParseSize("64k").value(), 64 * kKiB);
  EXPECT_EQ(ParseSize("1.5G").value(), 1536 * kMiB);
  EXPECT_EQ(ParseSize("2GiB").value(), 2 * kGiB);
  EXPECT_EQ(ParseSize("2 mb").value(), 2 * kMiB);
  EXPECT_EQ(ParsePercent("2.5%").value(), 2.5);
  EXPECT_EQ(FormatSize(1536 * kMiB), "1.5 GiB");
}

TEST(UnitsTest, WhatIsNoSizeIsNamed) {
  for (const char* text :
       {"", "-1", "1,5G", "1.2.3", "0.5", "8e", "1e3", "4ib", "5%", "lots"}) {
    EXPECT_THAT(ParseSize(text), FailsSaying("'" + std::string(text) + "'"));
  }
  EXPECT_THAT(ParsePercent("101%"), FailsSaying("101%"));
}

TEST(UnitsTest, TimesAreReadAsTheyAreShown) {
  for (const char* text :
       {"0ms", "1500ms", "3s", "90s", "10min", "2h", "30d"}) {
    EXPECT_EQ(FormatTime(ParseTime(text).value()), text);
  }
  EXPECT_EQ(ParseTime("0.7s").value(), std::chrono::milliseconds(700));
  EXPECT_EQ(ParseTime("2m").value(), std::chrono::seconds(120));
  for (const char* text : {"", "3", "s", "-1s", "1s2", "3 weeks", "999999d"}) {
    EXPECT_THAT(ParseTime(text), FailsSaying("'" + std::string(text) + "'"));
  }
}

}  // namespace
}  // namespace covey
