// What recovery costs for each token that a client holds: gathering its
// manifest, and reconstructing a server from that.
#include <benchmark/benchmark.h>

#include "mdc/client.h"
#include "mds/format.h"
#include "mds/server.h"
#include "tests/sim/test_mount.h"
#include "tests/support/memory_disk.h"
#include "tests/support/memory_store.h"
#include "tests/support/sim_runtime.h"

namespace covey {
namespace {

constexpr uint64_t kVolumeBytes = 64 * kMiB;

// A client that has been granted the attributes of that many inodes.
class Holder {
 public:
  explicit Holder(int64_t inodes)
      : mount_(sim_.runtime(), disk_, lease_, Hello(),
               /*cache_bytes=*/16 * kGiB) {
    proto::Grant grant;
    grant.set_raised(
        (mdc::kAttributeTokens | tokens::Read(mdc::kExist)).bits());
    grant.mutable_record()->set_mode(S_IFREG);
    for (int64_t i = 0; i < inodes; i++) {
      // A cache is in the order of use, not of inode numbers.
      grant.set_inode(2 + (i * 7919 % inodes));
      mount_.client().cache().OnGrant(grant);
    }
  }

  std::string Gather() {
    return sim_.RunUntilDone(mount_.client().handle()->Gather()).value();
  }

 private:
  static proto::Hello Hello() {
    proto::Hello hello;
    hello.set_client(1);
    return hello;
  }

  testing::SimRuntime sim_;
  testing::MemoryDisk disk_{sim_.runtime(), kVolumeBytes};
  cms::Lease lease_{sim_, Instant::max()};
  testing::TestMount mount_;
};

void Gather(benchmark::State& state) {
  Holder holder(state.range());
  size_t bytes = 0;
  for ([[maybe_unused]] auto round : state) bytes = holder.Gather().size();
  state.SetItemsProcessed(state.iterations() * state.range());
  state.counters["manifest_bytes"] = static_cast<double>(bytes);
}

void Reconstruct(benchmark::State& state) {
  const std::string bytes = Holder(state.range()).Gather();
  testing::SimRuntime sim;
  testing::MemoryStore store(sim.runtime());
  COVEY_CHECK(
      mds::FormatFilesystem(store, kVolumeBytes / kBlockBytes, 0s).ok());
  for ([[maybe_unused]] auto round : state) {
    std::array<proto::ClientManifest, 1> manifests;
    COVEY_CHECK(manifests[0].ParseFromString(bytes));
    auto server =
        mds::Server::Open(sim.runtime(), store, kVolumeBytes / kBlockBytes,
                          {.manifests = manifests})
            .value();
    state.PauseTiming();
    server.reset();
    state.ResumeTiming();
  }
  state.SetItemsProcessed(state.iterations() * state.range());
}

void ByTokens(benchmark::internal::Benchmark* benchmark) {
  benchmark->RangeMultiplier(10)
      ->Range(1'000, 1'000'000)
      ->Unit(benchmark::kMillisecond);
}

BENCHMARK(Gather)->Apply(ByTokens);
BENCHMARK(Reconstruct)->Apply(ByTokens);

}  // namespace
}  // namespace covey
