// The contract of Store, for the model and the real one alike.
#include "mds/store/store.h"

#include <vector>

#include "mds/store/test_rig.h"
#include "tests/support/sim_runtime.h"

namespace covey::mds {
namespace {

using ::testing::ElementsAre;
using testing::FailsWith;
using ::testing::Pair;

struct Model {
  Status Await(Future<Status> future) {
    return sim.RunUntilDone(std::move(future));
  }
  void Crash() {
    store = std::make_unique<testing::MemoryStore>(sim.runtime(),
                                                   store->AfterCrash());
  }

  testing::SimRuntime sim;
  std::unique_ptr<testing::MemoryStore> store =
      std::make_unique<testing::MemoryStore>(sim.runtime());
};

struct Real {
  Status Await(Future<Status> future) { return rig.Await(std::move(future)); }
  void Crash() {
    store->Abandon();
    store.reset();
    rig.Replace(rig.PowerCut());
    store = rig.Open().value();
  }

  StoreRig rig;
  std::unique_ptr<Store> store = rig.Open().value();
};

template <typename Subject>
class StoreTest : public ::testing::Test {
 protected:
  Store& store() { return *subject_.store; }
  Status Sync() { return subject_.Await(store().Sync()); }

  Subject subject_;
};
using Subjects = ::testing::Types<Model, Real>;
TYPED_TEST_SUITE(StoreTest, Subjects);

TYPED_TEST(StoreTest, ReadsSeeTheChangesOfABatchInOrder) {
  Batch batch;
  batch.Put("a", "1");
  batch.Delete("a");
  batch.Delete("b");
  batch.Put("b", "");
  ASSERT_OK(this->store().Apply(batch));

  EXPECT_EQ(this->store().Get("a").value(), std::nullopt);
  EXPECT_EQ(this->store().Get("b").value(), "");
}

TYPED_TEST(StoreTest, ScanKeepsToItsBoundsInByteOrderAndStopsWhenTold) {
  for (const char* key : {"a", "b", "b\x80", "b\x01", "c"}) {
    ASSERT_OK(this->store().Apply(PutOne(key, "v")));
  }
  const auto scan = [&](std::string_view begin, std::string_view end,
                        size_t most) {
    std::vector<std::string> keys;
    EXPECT_OK(this->store().Scan(begin, end, [&](auto key, auto value) {
      EXPECT_EQ(this->store().Get(key).value(), value);
      keys.emplace_back(key);
      return keys.size() < most;
    }));
    return keys;
  };
  EXPECT_THAT(scan("b", "c", 9), ElementsAre("b", "b\x01", "b\x80"));
  EXPECT_THAT(scan("", "z", 2), ElementsAre("a", "b"));
  EXPECT_THAT(scan("c", "a", 9), ElementsAre());
}

TYPED_TEST(StoreTest, CrashKeepsWhatWasSyncedAndAPrefixOfTheRest) {
  for (int i = 0; i < 20; i++) {
    ASSERT_OK(this->store().Apply(PutOne(NumberedKey(i), "v")));
    if (i == 9) ASSERT_OK(this->Sync());
  }
  this->subject_.Crash();

  const Contents left = ReadAll(this->store()).value();
  ASSERT_GE(left.size(), 10);
  EXPECT_EQ(left.rbegin()->first, NumberedKey(left.size() - 1));
}

TYPED_TEST(StoreTest, EachOfManyPendingSyncsFinishes) {
  std::vector<Future<Status>> syncs;
  for (int i = 0; i < 50; i++) {
    ASSERT_OK(this->store().Apply(PutOne("n", std::to_string(i))));
    syncs.push_back(this->store().Sync());
  }
  for (auto& sync : syncs) EXPECT_OK(this->subject_.Await(std::move(sync)));
  this->subject_.Crash();
  EXPECT_THAT(ReadAll(this->store()).value(), ElementsAre(Pair("n", "49")));
}

TYPED_TEST(StoreTest, StoreStaysInUseWhileItIsTidied) {
  ASSERT_OK(this->store().Apply(PutOne("a", "1")));
  Future<Status> tidied = this->store().Tidy();
  ASSERT_OK(this->store().Apply(PutOne("b", "2")));
  ASSERT_OK(this->Sync());
  ASSERT_OK(this->subject_.Await(std::move(tidied)));
  this->subject_.Crash();
  EXPECT_THAT(ReadAll(this->store()).value(),
              ElementsAre(Pair("a", "1"), Pair("b", "2")));
}

TYPED_TEST(StoreTest, SharingTakesTheOwnedBlocksOutOfThePool) {
  const auto pool = StoreRig::ShareVolume(this->store());
  const RangeSet owned = this->store().OwnedBlocks();
  EXPECT_EQ(pool->total_blocks() + owned.total(), StoreRig::kVolumeBlocks);
  EXPECT_LE(owned.total() + this->store().HeadroomBlocks(),
            BlocksFor(40 * kMiB));
  for (const Range run : pool->Take(UINT64_MAX, SIZE_MAX)) {
    EXPECT_FALSE(owned.Overlaps(run));
  }
}

TYPED_TEST(StoreTest, EverythingFailsOnceAbandoned) {
  this->store().Abandon();
  EXPECT_THAT(this->store().Apply(PutOne("a", "1")), FailsWith(EIO));
  EXPECT_THAT(this->Sync(), FailsWith(EIO));
  EXPECT_THAT(this->subject_.Await(this->store().Tidy()), FailsWith(EIO));
  EXPECT_THAT(this->store().Get("a"), FailsWith(EIO));
  EXPECT_THAT(ReadAll(this->store()), FailsWith(EIO));
}

}  // namespace
}  // namespace covey::mds
