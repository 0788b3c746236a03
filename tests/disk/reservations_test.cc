// The contract of Reservations, on tgt and on each kind of kernel device.
#include <fcntl.h>

#include "disk/label.h"
#include "disk/request_queue.h"
#include "disk/whole_device.h"
#include "fence/keys.h"
#include "tests/disk/kernel_stand_in.h"
#include "tests/disk/san_fixture.h"
#include "tests/support/output_of.h"

namespace covey::testing {
namespace {

using disk::kReservationConflict;
using disk::OpenKernelReservations;
using disk::Reservations;
using Kind = KernelStandIn::Kind;
using ::testing::ElementsAre;

// No kind means tgt.
class ReservationsTest
    : public SanTest,
      public ::testing::WithParamInterface<std::optional<Kind>> {
 protected:
  enum Host : uint8_t { kA, kB, kC };

  void SetUp() override {
    if (GetParam()) {
      kernel_.emplace(*GetParam());
    } else {
      Serve();
    }
    for (const Host host : {kA, kB, kC}) {
      if (kernel_) {
        owned_[host] = OpenKernelReservations(loop_, kernel_->DeviceOf(host));
      } else {
        disks_[host] = Open(absl::StrCat(static_cast<int>(host)));
      }
    }
    ASSERT_OK(Do(On(kA).Register(kKeyA)));
    ASSERT_OK(Do(On(kA).Reserve(kKeyA)));
    ASSERT_OK(Do(On(kB).Register(kKeyB)));
  }

  Reservations& On(Host host) {
    return kernel_ ? *owned_[host] : *disks_[host]->reservations();
  }

  std::vector<Host> Writers() {
    std::vector<Host> writers;
    for (const Host host : {kA, kB, kC}) {
      if (kernel_ ? kernel_->MayWrite(host)
                  : Do(Put(*disks_[host], 'w')).ok()) {
        writers.push_back(host);
      }
    }
    return writers;
  }

  void ExpectState(std::optional<uint64_t> holder, std::vector<uint64_t> keys) {
    if (GetParam() == Kind::kMultipath) {
      for (const uint64_t key : std::vector(keys)) keys.push_back(key);
    }
    ASSERT_OK_AND_ASSIGN(const auto state, Do(On(kC).Read()));
    EXPECT_THAT(state.keys, ::testing::UnorderedElementsAreArray(keys));
    EXPECT_EQ(state.holder, holder);
    EXPECT_EQ(state.registrants_only, holder.has_value());
  }

  std::optional<KernelStandIn> kernel_;
  std::unique_ptr<Reservations> owned_[3];
  std::unique_ptr<disk::Disk> disks_[3];
};

INSTANTIATE_TEST_SUITE_P(Disks, ReservationsTest,
                         ::testing::Values(std::nullopt, Kind::kScsi,
                                           Kind::kModestScsi, Kind::kMultipath,
                                           Kind::kNvme, Kind::kModestNvme));

TEST_P(ReservationsTest, RegistrantsWriteUntilTheHolderLeavesAndThenAnyone) {
  EXPECT_THAT(Writers(), ElementsAre(kA, kB));
  EXPECT_OK(Do(On(kA).Reserve(kKeyA)));
  EXPECT_THAT(Do(On(kB).Reserve(kKeyB)), FailsWith(kReservationConflict));
  ASSERT_OK(Do(On(kB).Register(kKeyC)));
  ExpectState(kKeyA, {kKeyA, kKeyC});

  ASSERT_OK(Do(On(kA).Unregister(kKeyA)));
  ExpectState(std::nullopt, {kKeyC});
  EXPECT_THAT(Writers(), ElementsAre(kA, kB, kC));
  EXPECT_THAT(Do(On(kA).Reserve(kKeyA)), FailsWith(kReservationConflict));
  EXPECT_THAT(Do(On(kA).Unregister(kKeyA)), FailsWith(kReservationConflict));
}

TEST_P(ReservationsTest, OnlyTheLastNodeToLeaveOpensTheDisk) {
  fence::ScsiKeys keys(On(kC), /*prefix=*/7, /*slot=*/0);
  ASSERT_OK(Do(keys.Add()));
  ASSERT_OK(Do(keys.Remove()));
  EXPECT_TRUE(Do(keys.IsPresent()).value());
  ASSERT_OK(Do(keys.KeepOnly({0})));
  EXPECT_THAT(Writers(), ElementsAre(kC));
  ASSERT_OK(Do(keys.Remove()));
  ExpectState(std::nullopt, {});
}

TEST_P(ReservationsTest, PreemptNeedsAKeyOfOurOwnButNoVictim) {
  EXPECT_OK(Do(On(kB).Preempt(kKeyB, kKeyC)));
  EXPECT_THAT(Do(On(kC).Preempt(kKeyB, kKeyC)),
              FailsWith(kReservationConflict));
  ExpectState(kKeyA, {kKeyA, kKeyB});

  ASSERT_OK(Do(On(kB).Preempt(kKeyB, kKeyA)));
  ASSERT_OK(Do(On(kB).Drain()));
  for (const uint64_t victim : {kKeyA, kKeyB, kKeyC}) {
    EXPECT_THAT(Do(On(kA).Preempt(kKeyA, victim)),
                FailsWith(kReservationConflict));
  }
  ExpectState(kKeyB, {kKeyB});
  EXPECT_THAT(Writers(), ElementsAre(kB));
}

TEST_P(ReservationsTest, PreemptingOurOwnKeyRemovesOnlyItsOtherOwners) {
  ASSERT_OK(Do(On(kB).Preempt(kKeyB, kKeyB)));
  ASSERT_OK(Do(On(kC).Register(kKeyB)));
  ASSERT_OK(Do(On(kC).Preempt(kKeyB, kKeyB)));
  ExpectState(kKeyA, {kKeyA, kKeyB});
  EXPECT_THAT(Writers(), ElementsAre(kA, kC));

  ASSERT_OK(Do(On(kB).Register(kKeyA)));
  ASSERT_OK(Do(On(kB).Preempt(kKeyA, kKeyA)));
  ExpectState(kKeyA, {kKeyA, kKeyB});
  EXPECT_THAT(Writers(), ElementsAre(kB, kC));
  EXPECT_OK(Do(On(kB).Reserve(kKeyA)));
}

using KernelTest = SanTest;

TEST_F(KernelTest, OneProcessOfAHostHasItsKey) {
  KernelStandIn kernel(Kind::kScsi);
  const auto first = OpenKernelReservations(loop_, kernel.DeviceOf(0));
  const auto second = OpenKernelReservations(loop_, kernel.DeviceOf(0));
  ASSERT_OK(Do(first->Register(kKeyA)));
  EXPECT_THAT(Do(second->Register(kKeyB)), FailsWith(EBUSY));
  EXPECT_THAT(Do(second->Unregister(kKeyA)), FailsWith(kReservationConflict));
  ASSERT_OK(Do(first->Unregister(kKeyA)));
  EXPECT_OK(Do(second->Register(kKeyB)));
}

TEST_F(KernelTest, DrainResetsUnlessThisHostSawTheWritesAborted) {
  for (const Kind kind : {Kind::kScsi, Kind::kModestScsi, Kind::kMultipath}) {
    KernelStandIn kernel(kind);
    const auto a = OpenKernelReservations(loop_, kernel.DeviceOf(0));
    const auto b = OpenKernelReservations(loop_, kernel.DeviceOf(1));
    ASSERT_OK(Do(a->Register(kKeyA)));
    ASSERT_OK(Do(b->Register(kKeyB)));
    ASSERT_OK(Do(a->Preempt(kKeyA, kKeyB)));
    ASSERT_OK(Do(a->Drain()));
    const int resets = kernel.resets();
    EXPECT_EQ(resets, kind == Kind::kModestScsi ? 1 : 0);
    ASSERT_OK(Do(a->Drain()));
    EXPECT_EQ(kernel.resets(), resets + 1);
  }
}

TEST_F(KernelTest, OnlyWholeDisksThatKnowTheCommandsHaveReservations) {
  const LoopDevice device(image_.fd(), 512);
  for (const std::string& path :
       {image_.path(), device.path(), device.AddPartition(kMiB, kMiB)}) {
    EXPECT_EQ(disk::OpenDisk(loop_, path).value()->reservations(), nullptr);
  }
  for (const int error : {ENOTTY, EIO}) {
    const auto reservations = OpenKernelReservations(
        loop_, {.ioctl = [error](uint64_t, void*) { return -error; }});
    EXPECT_EQ(reservations == nullptr, error == ENOTTY);
  }
}

// So a mount by PARTLABEL fences as one by the device's name does.
TEST_F(KernelTest, APartitionStandsForItsDeviceIfMkfsMadeItAndItIsAlone) {
  const LoopDevice device(image_.fd(), 512);
  std::vector<disk::Layer> layers(2);
  layers[0].fd = UniqueFd(
      open(device.AddPartition(kMiB, kMiB).c_str(), O_RDONLY | O_CLOEXEC));
  const auto open_whole = [&] {
    return disk::OpenWholeDevice(layers, O_RDWR,
                                 {.device_id = "wwid:1",
                                  .is_partition = true,
                                  .partition_start_bytes = kMiB});
  };
  const auto stands_for_device = [&] {
    const UniqueFd whole = open_whole().value();
    const std::string link = "/proc/self/fd/" + std::to_string(whole.get());
    return whole.valid() &&
           std::filesystem::read_symlink(link) == device.path();
  };
  const auto edit_table = [&](std::vector<std::string> options) {
    options.insert(options.begin(), {"sgdisk", image_.path()});
    OutputOf(options);
  };
  const std::string ours = std::string("--typecode=1:") + disk::kPartitionType;
  edit_table({"--new=1:1M:+1M"});
  EXPECT_FALSE(stands_for_device());
  edit_table({ours});
  EXPECT_TRUE(stands_for_device());
  edit_table({"--new=2:2M:+1M"});
  EXPECT_FALSE(stands_for_device());
  edit_table({"--clear", "--new=1:2M:+1M", ours});  // Ours is out of date.
  EXPECT_FALSE(stands_for_device());
  image_.Resize(0);  // Every read of the table fails.
  EXPECT_THAT(open_whole().status(), FailsWith(EIO));
}

// Ends every transfer as a system call that returned `result`.
class FixedEngine final : public disk::IoEngine {
 public:
  FixedEngine(Executor& executor, const int& result)
      : executor_(executor), result_(result) {}

  void Submit(std::unique_ptr<disk::Transfer> transfer) override {
    transfer->Advance(result_);
    executor_.Post(
        [ended = std::move(transfer)] { ended->done(ended->outcome); });
  }

 private:
  Executor& executor_;
  const int& result_;
};

TEST_F(KernelTest, ConflictKeepsItsErrnoAndOnlyAFailedFlushSpoilsTheDisk) {
  int result = -EBADE;
  disk::RequestQueue queue("disk",
                           std::make_unique<FixedEngine>(loop_, result));
  EXPECT_THAT(Do(queue.Write(0, {Buffer::Zeroed(kBlockBytes)})),
              FailsWith(kReservationConflict));
  EXPECT_THAT(Do(queue.Flush()), FailsWith(kReservationConflict));
  result = 0;
  EXPECT_OK(Do(queue.Flush()));
  result = -EIO;
  EXPECT_THAT(Do(queue.Flush()), FailsWith(EIO));
  result = 0;
  EXPECT_THAT(Do(queue.Flush()), FailsSaying("may be lost"));
}

TEST_F(SanTest, OneInitiatorHasTheUnitLockUntilItIsReleasedOrBroken) {
  Serve();
  const std::unique_ptr<disk::Disk> luns[] = {Open("a"), Open("b")};
  KernelStandIn kernel(Kind::kModestScsi);
  const std::unique_ptr<disk::UnitLock> devices[] = {
      disk::NewKernelUnitLock(loop_, kernel.DeviceOf(0)),
      disk::NewKernelUnitLock(loop_, kernel.DeviceOf(1))};
  for (const auto& [a, b] :
       {std::pair(luns[0]->unit_lock(), luns[1]->unit_lock()),
        {devices[0].get(), devices[1].get()}}) {
    EXPECT_OK(Do(a->Reserve()));
    Do(b->Release()).IgnoreError();
    EXPECT_THAT(Do(b->Reserve()), FailsWith(kReservationConflict));
    EXPECT_OK(Do(a->Release()));
    EXPECT_OK(Do(b->Reserve()));
    EXPECT_OK(Do(a->Break()));
    EXPECT_OK(Do(a->Reserve()));
  }
}

}  // namespace
}  // namespace covey::testing
