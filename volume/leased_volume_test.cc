#include "volume/leased_volume.h"

#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"

namespace covey::volume {
namespace {

using testing::FailsWith;

class LeasedVolumeTest : public ::testing::Test {
 protected:
  Future<Status> Write() {
    return volume_.Write(0, {Buffer::Zeroed(kBlockBytes)});
  }

  testing::SimRuntime sim_;
  testing::MemoryDisk disk_{sim_.runtime(), kMiB};
  cms::Lease lease_{sim_};
  LeasedVolume volume_{sim_, disk_, lease_, [] {}};
};

TEST_F(LeasedVolumeTest, AWriteWaitsForTheLease) {
  Future<Status> write = Write();
  sim_.RunFor(1min);
  EXPECT_EQ(disk_.counters().writes, 0);
  lease_.Extend(sim_.Now() + 1s);
  EXPECT_OK(sim_.RunUntilDone(std::move(write)));
  EXPECT_TRUE(volume_.has_unflushed());
  EXPECT_OK(sim_.RunUntilDone(volume_.Flush()));
  EXPECT_FALSE(volume_.has_unflushed());
}

TEST_F(LeasedVolumeTest,
       AReadThatOutlastsTheLeaseIsNeverReturnedToAFencedNode) {
  lease_.Extend(sim_.Now() + 1s);
  Future<Status> read = volume_.Read(0, Buffer::Zeroed(kBlockBytes));
  lease_.Revoke();
  sim_.RunFor(1min);
  EXPECT_EQ(disk_.counters().reads, 1);
  volume_.Shut(PosixError(ECANCELED));
  EXPECT_THAT(sim_.RunUntilDone(std::move(read)), FailsWith(EIO));
}

TEST_F(LeasedVolumeTest, AWriteOfAnEarlierIncarnationIsNotSentUnderANewLease) {
  Future<Status> write = Write();
  volume_.Shut(PosixError(ECANCELED));
  EXPECT_THAT(sim_.RunUntilDone(std::move(write)), FailsWith(EIO));
  ASSERT_TRUE(volume_.idle());
  volume_.Reopen();
  lease_.Extend(sim_.Now() + 1s);
  sim_.RunFor(1s);
  EXPECT_EQ(disk_.counters().writes, 0);
}

}  // namespace
}  // namespace covey::volume
