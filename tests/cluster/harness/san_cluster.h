// The fixture of tests whose nodes are on hosts of their own, and share the
// LUNs of a real iSCSI target.
#pragma once

#include <optional>

#include "tests/cluster/harness/apart.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/network.h"
#include "tests/support/iscsi_target.h"

namespace covey::testing {

Names Without(Names names, const Names& unwanted);

// Each node has the name of its host, and its mount is Scratch(node). Nodes are
// numbered in the order of their first mounts, and the first is the server.
// Use these verbs in place of ClusterTest's Format, Mount and Unmount.
class SanClusterTest : public ClusterTest {
 protected:
  static constexpr Duration kTimeout = 1s;
  // It tells recovery from a stall, even on a busy machine.
  static constexpr Duration kLongestPause = 20s;

  struct San {
    uint64_t disk_bytes = 512 * kMiB;
    int luns = 1;               // All but the first stay blank.
    bool short_timeout = true;  // kTimeout, and not the default.
    bool mirrored =
        false;  // With the first LUN of a second target, which is alike.
    bool striped = false;  // Over its first two LUNs.
    std::string reserve = "5%";
  };

  void TearDown() override;

  // Starts the target, and makes disk_ its first LUN, with a filesystem.
  void FormatSan(const San& san);

  // Mounts disk_, and returns where.
  Path Boot(const std::string& node, const std::string& options = "");
  void BootInTurn(const std::vector<std::string>& nodes);
  void BootTogether(const Names& nodes);
  // Leaves the node's daemon to the caller, if it starts one.
  Outcome TryToMount(const std::string& node, const std::string& options = "",
                     const std::string& folder = "");

  void Signal(const std::string& node, int signal) const;
  // Kills them at one moment. Their dead mounts stay until they boot again.
  void Crash(const Names& nodes);
  // Unmounts, and waits until its daemon has ended.
  void Shutdown(const std::string& node);
  // Waits until a daemon that has been told to leave has.
  void AwaitExit(const std::string& node);
  // Shuts all nodes down, and runs `covey fsck`.
  ::testing::AssertionResult ShutsDownClean();
  Names running() const;

  // Runs `covey` on that node's host.
  Outcome Covey(const std::string& node, Argv arguments) const;
  // As that node sees things.
  Json StatusOn(const std::string& node) const;
  Names StableOn(const std::string& node) const;
  std::string ServerOn(const std::string& node, int filesystem = 0) const;
  uint64_t GenerationOn(const std::string& node) const;
  std::string WarningsOn(const std::string& node) const;
  // Waits until `nodes`, and no others, are stable.
  void AwaitMembers(const Names& nodes) const;

  // The numbers, from 1, of the nodes that may write to the first LUN. Nothing
  // if it is not reserved, and so open to all.
  std::optional<std::multiset<uint32_t>> Registrants() const;

  Network network_;
  std::optional<IscsiTarget> target_;
  std::optional<IscsiTarget> second_target_;

 private:
  void Prepare(const std::string& node);
  Argv MountOnHost(const std::string& node, const std::string& options,
                   const std::string& folder) const;
  void NoteDaemons(const Names& nodes);

  const std::vector<UniqueFd> low_descriptors_ = OccupyLowDescriptors();
  std::map<std::string, ProcessHandle> running_;
};

}  // namespace covey::testing
