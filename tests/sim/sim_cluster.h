#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "mds/server.h"
#include "tests/sim/test_mount.h"
#include "tests/support/memory_disk.h"
#include "tests/support/memory_store.h"
#include "tests/support/sim_runtime.h"

namespace covey::testing {

// The shipped server and clients on one simulated thread, over a network that
// delays every message, and a disk and a store in memory. It checks that no two
// clients ever own tokens that conflict.
class SimCluster {
 public:
  explicit SimCluster(uint64_t seed, uint64_t volume_bytes = 64 * kMiB);
  ~SimCluster();

  TestMount& Mount(uint64_t cache_bytes = 64 * kMiB);
  // Both end every mount, and start a new server on what is left.
  Status Restart();
  void CutPower();
  // The problems that fsck finds.
  std::vector<std::string> Check();

  // The inodes for which somebody is waiting, for a message.
  std::string DescribeWaits() const;

  SimRuntime& sim() { return sim_; }
  MemoryDisk& disk() { return *disk_; }
  MemoryStore& store() { return *store_; }
  const std::vector<std::string>& violations() const { return violations_; }
  // How often each kind of message has been delivered.
  const std::map<std::string, uint64_t>& seen() const { return seen_; }
  // Differs between runs that differ.
  uint64_t fingerprint() const { return fingerprint_; }

 private:
  void StartServer();
  void Observe(bool to_server, const std::string& bytes);
  void CheckTokens();

  SimRuntime sim_;
  const Duration most_delay_;
  cms::Lease lease_{sim_, Instant::max()};
  std::unique_ptr<MemoryDisk> disk_;
  std::unique_ptr<MemoryStore> store_;
  std::unique_ptr<mds::Server> server_;
  std::vector<std::unique_ptr<TestMount>> mounts_;
  std::vector<std::string> violations_;
  std::map<std::string, uint64_t> seen_;
  uint64_t fingerprint_ = 0;
};

}  // namespace covey::testing
