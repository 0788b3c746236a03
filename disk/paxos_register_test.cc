#include "disk/paxos_register.h"

#include "disk/label.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"

namespace covey::disk {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using testing::MemoryDisk;

constexpr uint32_t kNodes = 5;

struct World {
  explicit World(uint64_t seed = 1) : sim(seed) {
    for (uint32_t slot = 0; slot < kNodes; slot++) {
      COVEY_CHECK(sim.RunUntilDone(slots.Claim()).value() == slot);
    }
  }

  testing::SimRuntime sim;
  MemoryDisk disk{sim.runtime(), 64 * kMiB, 4096};
  Label label = NewLabel(64 * kMiB, NewUuid(sim), NewUuid(sim), "");
  SlotTable slots{sim.runtime(), disk, label};

  // Each update appends a letter of its own, so a value is its own history.
  char next_letter = '0';
  std::string latest;  // The longest value that any call has returned.
  int reruns = 0;
};

// Linearizability: all results lie on one history, and none is older than what
// was returned before its call began.
void Observe(World& world, const std::string& at_start,
             const std::string& result) {
  EXPECT_THAT(result, ::testing::StartsWith(at_start));
  EXPECT_TRUE(result.starts_with(world.latest) ||
              world.latest.starts_with(result))
      << result << " and " << world.latest;
  if (result.size() > world.latest.size()) world.latest = result;
}

Task<> Contend(World& world, PaxosRegister& shared, int updates) {
  while (updates > 0) {
    const std::string at_start = world.latest;
    const bool reads = world.sim.Below(3) == 0;
    const char letter = reads ? '\0' : world.next_letter++;
    int calls = 0;
    const auto append = [&](const std::string& old) {
      calls++;
      return old + letter;
    };
    const StatusOr<std::string> result =
        co_await (reads ? shared.Read() : shared.Update(append));
    if (!reads) updates--;
    if (calls > 1) world.reruns++;
    if (!result.ok()) {
      EXPECT_THAT(result, FailsSaying("injected"));
      continue;
    }
    Observe(world, at_start, *result);
    if (!reads) EXPECT_EQ(result->find(letter), result->size() - 1) << *result;
  }
}

// Returns how many updates had to run their change again.
int RunContest(uint64_t seed) {
  World world(seed);
  world.disk.SetLatency(1ms);
  world.disk.SetFault([&](auto...) { return world.sim.Below(200) == 0; });
  std::deque<PaxosRegister> nodes;
  Scope survivors(world.sim);
  Scope doomed(world.sim);
  for (uint32_t slot = 0; slot < kNodes; slot++) {
    nodes.emplace_back(world.sim.runtime(), world.slots, slot);
    (slot < 3 ? survivors : doomed).Spawn(Contend(world, nodes.back(), 4));
  }
  world.sim.RunFor(Duration(world.sim.Below(100'000'000)));
  doomed.Cancel();
  // One of them carries on at once, and the other never does.
  survivors.Spawn(Contend(world, nodes[3], 2));
  while (!survivors.empty()) COVEY_CHECK(world.sim.Step());

  const auto after = world.disk.PowerCut(seed);
  SlotTable slots(world.sim.runtime(), *after, world.label);
  PaxosRegister rebooted(world.sim.runtime(), slots, 0);
  const std::string last = world.sim.RunUntilDone(rebooted.Read()).value();
  Observe(world, world.latest, last);
  EXPECT_EQ(std::set(last.begin(), last.end()).size(), last.size()) << last;
  return world.reruns;
}

TEST(PaxosRegisterTest, UpdatesApplyOnceInOneOrderDespiteCrashesAndErrors) {
  int reruns = 0;
  for (uint64_t seed = 0; seed < 500 && !HasFailure(); seed++) {
    SCOPED_TRACE(seed);
    reruns += RunContest(seed);
  }
  EXPECT_GT(reruns, 0);
}

TEST(PaxosRegisterTest, ReadingASettledValueWritesNothing) {
  World world;
  PaxosRegister writer(world.sim.runtime(), world.slots, 0);
  PaxosRegister reader(world.sim.runtime(), world.slots, 1);
  EXPECT_EQ(world.sim.RunUntilDone(reader.Read()).value(), "");
  ASSERT_OK(world.sim.RunUntilDone(writer.Update([](auto&) { return "v"; })));
  const uint64_t writes = world.disk.counters().writes;
  EXPECT_EQ(world.sim.RunUntilDone(reader.Read()).value(), "v");
  EXPECT_EQ(world.disk.counters().writes, writes);
}

TEST(PaxosRegisterTest, LongestValueFitsFromTheLastSlot) {
  Ballot ballot;
  ballot.set_promised(UINT64_MAX);
  ballot.set_accepted(UINT64_MAX);
  ballot.set_value(std::string(PaxosRegister::kMaxValueBytes, 'v'));
  ballot.set_parities(std::string((kSlotCount + 7) / 8, 'p'));
  EXPECT_OK(EncodeBallot(ballot));

  World world;
  PaxosRegister shared(world.sim.runtime(), world.slots, 0);
  EXPECT_THAT(world.sim.RunUntilDone(
                  shared.Update([&](auto&) { return ballot.value() + "!"; })),
              FailsWith(EINVAL));
}

TEST(PaxosRegisterTest, DamagedBallotIsNeverTakenForAnEmptyOne) {
  World world;
  PaxosRegister shared(world.sim.runtime(), world.slots, 1);
  world.disk.Poke(world.label.slots_offset_bytes() + (2 * kBlockBytes), "junk");
  EXPECT_THAT(world.sim.RunUntilDone(shared.Read()), FailsSaying("slot 0"));
}

}  // namespace
}  // namespace covey::disk
