// Three nodes under a checked workload, on a mirror of two iSCSI targets.
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/history.h"
#include "tests/cluster/harness/san_cluster.h"
#include "tests/cluster/harness/volumes.h"

namespace covey::testing {
namespace {

class MirrorTest : public SanClusterTest {
 protected:
  void SetUp() override {
    FormatSan({.disk_bytes = 256 * kMiB, .luns = 2, .mirrored = true});
    BootInTurn({all_.begin(), all_.end()});
    WritePattern(Scratch("a") / "old", 1, 16 * kMiB).Sync();
    history_ = std::make_unique<History>(Scratch(""), all_);
    history_->Start(all_);
  }
  void TearDown() override {
    history_.reset();
    SanClusterTest::TearDown();
  }

  void SetReviveRate(const std::string& rate) {
    MustExecuteApart(
        {"covey", "config", "set", Scratch("c"), "revive_rate", rate});
  }
  static uint64_t Revived() {
    const Json done = VolumeAt(Scratch("c")).at("done_bytes");
    return done.is_null() ? 0 : done.get<uint64_t>();
  }
  void ExpectAllIntact() {
    history_->AwaitRecovery();
    EXPECT_TRUE(LegsAreEqual(Scratch("c")));
    history_->Stop(all_);
    for (const std::string& node : all_) history_->ReadAll(node);
    EXPECT_TRUE(HasPattern(Scratch("b") / "old", 1, 16 * kMiB));
    EXPECT_TRUE(ShutsDownClean());
  }

  const Names all_ = {"a", "b", "c"};
  std::unique_ptr<History> history_;
};

TEST_F(MirrorTest, ALegGoesAndComesBackItsMasterDiesAndADiskIsReplaced) {
  const std::string first = disk_;
  disk_ = second_target_->url();
  history_->Stir();
  target_->Stop();
  AwaitVolume(Scratch("c"), "degraded");
  history_->AwaitProgress(all_);
  const Json gone =
      Json::parse(Covey("b", {"disk", "list", Scratch("b"), "--json"}).out)
          .at("disks")
          .at(0);
  EXPECT_EQ(gone.at("state"), "failed");
  EXPECT_EQ(gone.at("nodes").size(), 3);

  SetReviveRate("16M");
  target_->Start();
  Await("the revive", [] { return Revived() >= 16 * kMiB; });
  ASSERT_EQ(VolumeAt(Scratch("c")).at("master"), "a");
  history_->Endanger({"a"});
  Crash({"a"});
  history_->Stop({"a"});
  AwaitMembers({"b", "c"});
  EXPECT_EQ(VolumeAt(Scratch("c")).at("master"), "b");
  EXPECT_GE(Revived(), 16 * kMiB);
  SetReviveRate("10G");
  Boot("a");
  history_->Start({"a"});
  AwaitVolume(Scratch("c"), "ok");
  history_->AwaitRecovery();

  // From here on only the leg that was revived has the data.
  const std::string old = std::exchange(disk_, first);
  ASSERT_TRUE(Exits(0, Covey("b", {"disk", "replace", Scratch("b"), old,
                                   second_target_->url(2)})));
  ExpectAllIntact();
}

TEST_F(MirrorTest, ALegThatRefusesWritesIsDroppedAndStaysUnreadAfterACrash) {
  // It can still be read, so nothing but the registry keeps the nodes off it.
  SetReviveRate("1M");
  target_->Admin({"--mode=logicalunit", "--op=update", "--tid=1", "--lun=1",
                  "--params=readonly=1"});
  WritePattern(Scratch("b") / "new", 2, 16 * kMiB).Sync();
  EXPECT_NE(VolumeAt(Scratch("c")).at("state"), "ok");
  history_->AwaitProgress(all_);
  history_->Endanger(all_);
  Crash(all_);
  history_->Stop(all_);
  target_->Admin({"--mode=logicalunit", "--op=update", "--tid=1", "--lun=1",
                  "--params=readonly=0"});
  BootInTurn({"c", "b", "a"});
  EXPECT_TRUE(HasPattern(Scratch("c") / "new", 2, 16 * kMiB));
  EXPECT_NE(VolumeAt(Scratch("c")).at("state"), "ok");
  SetReviveRate("10G");
  history_->Start(all_);
  AwaitVolume(Scratch("c"), "ok");
  ExpectAllIntact();
}

}  // namespace
}  // namespace covey::testing
