#include "disk/slots.h"

#include "disk/label.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"

namespace covey::disk {
namespace {

using testing::FailsWith;
using testing::MemoryDisk;

struct World {
  explicit World(uint64_t seed = 1) : sim(seed) {}

  testing::SimRuntime sim;
  MemoryDisk disk{sim.runtime(), 64 * kMiB, 4096};
  Label label = NewLabel(64 * kMiB, NewUuid(sim), NewUuid(sim), "");
  SlotTable slots{sim.runtime(), disk, label};
};

SlotRecord Running(uint64_t incarnation, const std::string& address) {
  SlotRecord record;
  record.set_state(SlotRecord::RUNNING);
  record.set_incarnation(incarnation);
  record.add_addresses(address);
  return record;
}

Task<> ClaimInto(World& world, Duration delay, std::vector<uint32_t>& won) {
  SlotTable slots(world.sim.runtime(), world.disk, world.label);
  co_await Sleep(world.sim, delay);
  won.push_back((co_await slots.Claim()).value());
}

TEST(SlotRecordTest, TornWriteLeavesAWholeRecordWithoutStaleAddresses) {
  const Buffer before = EncodeSlotRecord(Running(1, "old:1")).value();
  const Buffer after = EncodeSlotRecord(Running(2, "new:2")).value();
  EXPECT_EQ(ParseSlotRecord(after.view()).addresses(0), "new:2");
  std::copy_n(after.data(), 512, before.data());
  EXPECT_EQ(ParseSlotRecord(before.view()).incarnation(), 2);
  EXPECT_EQ(ParseSlotRecord(before.view()).addresses_size(), 0);
  before.data()[17] ^= 1;
  EXPECT_EQ(ParseSlotRecord(before.view()).state(), SlotRecord::DAMAGED);
}

TEST(SlotRecordTest, RecordThatCouldTearIsRefused) {
  SlotRecord record = Running(1, "a");
  record.set_name(std::string(500, 'n'));
  EXPECT_THAT(EncodeSlotRecord(record), FailsWith(EINVAL));
}

TEST(SlotTableTest, ReadThatMeetsAWriteHalfWayIsRepeated) {
  World world;
  ASSERT_OK(world.sim.RunUntilDone(world.slots.Write(0, Running(1, "a"))));
  const uint64_t offset = world.label.slots_offset_bytes() + kBlockBytes;
  const std::string whole = world.disk.Peek(offset, kBlockBytes);
  world.disk.Poke(offset + 8, "half");
  world.sim.PostAfter(1ms, [&] { world.disk.Poke(offset, whole); });
  EXPECT_EQ(world.sim.RunUntilDone(world.slots.ReadAll())->at(0).incarnation(),
            1);
}

TEST(SlotTableTest, SlotsInUseAreOneSmallReadAndRunOut) {
  World world;
  world.label.set_slot_count(40);
  SlotTable slots(world.sim.runtime(), world.disk, world.label);
  for (uint32_t slot = 0; slot < 40; slot++) {
    ASSERT_EQ(world.sim.RunUntilDone(slots.Claim()).value(), slot);
    const MemoryDisk::Counters before = world.disk.counters();
    ASSERT_EQ(world.sim.RunUntilDone(slots.ReadAll())->size(), slot + 1);
    EXPECT_EQ(world.disk.counters().reads, before.reads + 1);
    EXPECT_LE(world.disk.counters().read_bytes,
              before.read_bytes + ((slot + 2) * kSlotBytes));
  }
  EXPECT_THAT(world.sim.RunUntilDone(slots.Claim()), FailsWith(ENOSPC));
  EXPECT_EQ(world.sim.RunUntilDone(world.slots.ReadAll())->size(), 40);
}

TEST(SlotTableTest, EightClaimsAtOnceWinFewDistinctDurableSlots) {
  constexpr int kSeeds = 500;
  uint64_t slots_used = 0;
  for (int seed = 0; seed < kSeeds; seed++) {
    SCOPED_TRACE(seed);
    World world(seed);
    world.disk.SetLatency(1ms);
    std::vector<uint32_t> won;
    Scope survivors(world.sim);
    Scope doomed(world.sim);
    for (int node = 0; node < 10; node++) {
      (node < 8 ? survivors : doomed)
          .Spawn(ClaimInto(world, Duration(world.sim.Below(2'000'000)), won));
    }
    world.sim.RunFor(Duration(world.sim.Below(5'000'000)));
    doomed.Cancel();
    while (!survivors.empty()) ASSERT_TRUE(world.sim.Step());

    const std::set<uint32_t> distinct(won.begin(), won.end());
    ASSERT_EQ(distinct.size(), won.size());
    slots_used += *distinct.rbegin() + 1;
    const auto after = world.disk.PowerCut(seed);
    SlotTable rebooted(world.sim.runtime(), *after, world.label);
    ASSERT_GT(world.sim.RunUntilDone(rebooted.Claim()).value(),
              *distinct.rbegin());
  }
  RecordProperty("slots_used", slots_used);
  EXPECT_LT(slots_used, 12 * kSeeds);
}

}  // namespace
}  // namespace covey::disk
