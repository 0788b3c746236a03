// The label, and the registry that it leads to.
#include "disk/label.h"

#include "disk/registry.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"

namespace covey::disk {
namespace {

using testing::FailsWith;
using testing::MemoryDisk;

class LabelTest : public ::testing::Test {
 protected:
  // Long enough to span many sectors, so that a write can tear.
  Registry NewRegistry() const {
    Registry registry;
    registry.set_cluster_uuid(label_.cluster_uuid());
    registry.mutable_authority()->set_key_pem(std::string(9000, 'k'));
    return registry;
  }

  testing::SimRuntime sim_;
  MemoryDisk disk_{sim_.runtime(), 64 * kMiB};
  Label label_ = NewLabel(64 * kMiB, NewUuid(sim_), NewUuid(sim_), "wwid:1");
};

TEST_F(LabelTest, EveryChangedByteIsNoticed) {
  std::string block(EncodeLabel(label_).view());
  ASSERT_OK(ParseLabel(block));
  for (size_t at = 0; at <= block.find_last_not_of('\0'); at++) {
    block[at] ^= 1;
    EXPECT_FALSE(ParseLabel(block).ok()) << at;
    EXPECT_FALSE(ParseLabel(block.substr(0, at)).ok()) << at;
    block[at] ^= 1;
  }
}

TEST_F(LabelTest, OnlyIncompatibleNoveltyIsRefused) {
  label_.set_compatible_features(1);
  EXPECT_OK(ParseLabel(EncodeLabel(label_).view()));
  label_.set_incompatible_features(uint64_t{1} << 63);
  EXPECT_THAT(ParseLabel(EncodeLabel(label_).view()),
              FailsWith(EPROTONOSUPPORT));
}

TEST_F(LabelTest, RegionsMayNotOverlapOrLeaveTheArea) {
  for (const uint64_t offset : {uint64_t{0}, 64 * kMiB, 0 - kBlockBytes}) {
    label_.set_slots_offset_bytes(offset);
    EXPECT_THAT(ParseLabel(EncodeLabel(label_).view()), FailsWith(EUCLEAN));
  }
}

TEST_F(LabelTest, UnreadableFirstLabelIsSurvived) {
  ASSERT_OK(sim_.RunUntilDone(WriteLabel(disk_, label_)));
  disk_.FailNext(MemoryDisk::Op::kRead);
  ASSERT_OK_AND_ASSIGN(const auto found,
                       sim_.RunUntilDone(ReadLabel(disk_, 0)));
  EXPECT_EQ(found.label.disk_uuid(), label_.disk_uuid());
  EXPECT_TRUE(found.copy_damaged);
}

TEST_F(LabelTest, RegistryThatRefersToNothingIsRefused) {
  Registry registry = NewRegistry();
  registry.set_generation(1);
  registry.add_filesystems()->set_volume_id(7);
  EXPECT_THAT(ParseRegistry(EncodeRegistry(registry).view()),
              FailsWith(EUCLEAN));
}

TEST_F(LabelTest, PowerCutLeavesOldOrNewRegistryEvenWithOneCopyDamaged) {
  std::set<std::string> seen;
  for (uint64_t seed = 0; seed < 40; seed++) {
    MemoryDisk disk(sim_.runtime(), 64 * kMiB);
    Registry registry = NewRegistry();
    registry.set_generation(1);
    ASSERT_OK(sim_.RunUntilDone(WriteRegistry(disk, label_, registry)));
    disk.Poke(label_.registry_offsets_bytes(static_cast<int>(seed % 2)), "bad");
    registry.set_cluster_name("new");
    registry.set_generation(2);
    Scope scope(sim_);
    const auto write = Start(scope, WriteRegistry(disk, label_, registry));
    while (!write.await_ready()) {
      ASSERT_TRUE(sim_.Step());
      testing::SimRuntime later;
      const auto after = disk.PowerCut(sim_.Next(), later.runtime());
      ASSERT_OK_AND_ASSIGN(const auto found,
                           later.RunUntilDone(ReadRegistry(*after, label_)));
      seen.insert(found.registry.cluster_name());
      if (write.await_ready()) ASSERT_EQ(found.registry.cluster_name(), "new");
    }
  }
  EXPECT_THAT(seen, ::testing::ElementsAre("", "new"));
}

}  // namespace
}  // namespace covey::disk
