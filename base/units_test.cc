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

}  // namespace
}  // namespace covey
