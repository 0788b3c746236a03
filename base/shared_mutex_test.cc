#include "base/shared_mutex.h"

#include <gtest/gtest.h>

namespace covey {
namespace {

using enum SharedMutex::Mode;
using Claim = std::optional<SharedMutex::Lock>;

bool Has(const Claim& claim) { return claim->Granted().await_ready(); }

TEST(SharedMutexTest, ReadersShareAndNobodyOvertakesAWriter) {
  SharedMutex mutex;
  Claim first(std::in_place, mutex, kShared);
  Claim second(std::in_place, mutex, kShared);
  Claim writer(std::in_place, mutex, kExclusive);
  const Claim late(std::in_place, mutex, kShared);
  EXPECT_TRUE(Has(first) && Has(second));
  first.reset();
  EXPECT_FALSE(Has(writer) || Has(late));
  second.reset();
  EXPECT_TRUE(Has(writer));
  EXPECT_FALSE(Has(late));
  writer.reset();
  EXPECT_TRUE(Has(late));
}

TEST(SharedMutexTest, WriterThatGivesUpLetsThoseBehindItIn) {
  SharedMutex mutex;
  const Claim reader(std::in_place, mutex, kShared);
  Claim writer(std::in_place, mutex, kExclusive);
  const Claim late(std::in_place, mutex, kShared);
  const Claim last(std::in_place, mutex, kExclusive);
  writer.reset();
  EXPECT_TRUE(Has(late));
  EXPECT_FALSE(Has(last));
}

}  // namespace
}  // namespace covey
