// Whole clusters of the shipped token, client and server code, under many
// seeds.

#include "tests/sim/sim_cluster.h"
#include "tests/sim/workload.h"
#include "tests/support/matchers.h"
#include "tests/support/seeds.h"

namespace covey::testing {
namespace {

using ::testing::IsEmpty;

void Simulate(SimCluster& cluster) {
  SimRuntime& sim = cluster.sim();
  Workload workload(sim.runtime());
  Scope programs(sim);
  const bool fill = sim.Below(4) == 0;
  for (uint64_t nodes = 2 + sim.Below(3); nodes > 0; nodes--) {
    // The small caches hold a few inodes, and no whole directory.
    constexpr std::array kCaches = {3 * kKiB, 12 * kKiB, 64 * kMiB, 64 * kMiB};
    TestMount& mount = cluster.Mount(kCaches.at(sim.Below(kCaches.size())));
    for (uint64_t count = 1 + sim.Below(3); count > 0; count--) {
      programs.Spawn(fill ? workload.Fill(mount, 40) : workload.Run(mount, 40));
    }
  }
  const Instant limit = sim.Now() + 20min;
  while (!programs.empty()) {
    ASSERT_TRUE(sim.Step(limit)) << "deadlock\n" << cluster.DescribeWaits();
  }
  ASSERT_THAT(workload.failures(), IsEmpty());
  ASSERT_THAT(cluster.violations(), IsEmpty());

  ASSERT_OK(cluster.Restart());
  ASSERT_THAT(cluster.Check(), IsEmpty());
  sim.RunUntilDone(workload.Compare(cluster.Mount()));
  ASSERT_THAT(workload.failures(), IsEmpty());
}

TEST(SimTest, ClustersBehaveAsOneFilesystem) {
  std::map<std::string, uint64_t> seen;
  const uint64_t seeds = RunSeeds(400, 30'000, [&](uint64_t seed) {
    if (HasFailure()) return std::string();
    SimCluster cluster(seed);
    Simulate(cluster);
    for (const auto& [kind, count] : cluster.seen()) seen[kind] += count;
    return std::string(HasFailure() ? "see above" : "");
  });
  if (seeds == 1 || HasFailure()) return;
  for (const char* rare :
       {"recall", "recall_if_unused", "company", "refusal", "lent", "lookup",
        "list", "extents", "contains", "claim"}) {
    EXPECT_GT(seen[rare], 0) << "no run reached: " << rare;
  }
}

TEST(SimTest, ASeedReplaysExactly) {
  std::vector<uint64_t> fingerprints;
  for (const uint64_t seed : {7, 7, 8}) {
    SimCluster cluster(seed);
    Simulate(cluster);
    fingerprints.push_back(cluster.fingerprint());
  }
  EXPECT_EQ(fingerprints[0], fingerprints[1]);
  EXPECT_NE(fingerprints[0], fingerprints[2]);
}

}  // namespace
}  // namespace covey::testing
