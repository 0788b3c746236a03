// The fixture of tests in which a device has to fence a node.
#pragma once

#include "tests/cluster/harness/san_cluster.h"

namespace covey::testing {

// A file of the project, such as "tests/lab/bmc.sh".
Path SourcePath(const std::string& name);

// Starts a server of the project, and returns it once `port` takes connections.
ProcessHandle StartListening(const Argv& argv, uint16_t port);

// Nodes a, which is the server, and b, on hosts 192.0.2.1 and 192.0.2.2.
// Devices belong at Network::kBridgeAddress. The target is on a fabric of its
// own, which each host reaches by the link "san-HOST", and which leads nowhere
// else.
class FencedClusterTest : public SanClusterTest {
 protected:
  static constexpr char kTargetAddress[] = "198.51.100.254";
  static std::string InitiatorOf(const std::string& host) {
    return "iqn.2026-01.invalid.covey:" + host;
  }

  static void AddFabric();
  // Nothing but `manual` is left in the chain. If `masked`, only the host
  // "admin" may log in to the target.
  void FormatUnfenced(bool masked = false);
  // Runs `covey` on that host, and throws unless it succeeds.
  std::string Admin(const Argv& arguments) const;

  // Stops a, which has dirty data and a lock. A program on b must go on, and
  // find all that was synced. Returns the proof, as b has logged it.
  std::string StopTheServerAndRecover();
  // Wakes a, which must be let back in and see what b has written.
  void ExpectReturn();
  // Cuts a off from b, and returns the one that goes on. The other must not.
  std::string Split();
  ::testing::AssertionResult EndsClean();
};

}  // namespace covey::testing
