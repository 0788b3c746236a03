// The fixture of tests that run real nodes and use them as a person would.
#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <functional>
#include <map>
#include <nlohmann/json_fwd.hpp>
#include <thread>

#include "tests/cluster/harness/files.h"
#include "tests/cluster/harness/process.h"
#include "tests/cluster/harness/sandbox.h"
#include "tests/cluster/harness/wait.h"

namespace covey::testing {

using Json = nlohmann::json;

// Whether `scripts/test --long` asked for long runs.
bool IsLongRun();

// Runs `work` for 0 to `threads` - 1, all at once. Rethrows what one throws.
void InParallel(int threads, const std::function<void(int index)>& work);

// `covey status TARGET --json`, and parts of it.
Json StatusAt(const Path& target);
std::string ServerAt(const Path& target);
std::set<std::string> StableNodesAt(const Path& target);
pid_t PidIn(const Json& status, const std::string& node);
std::set<std::string> StableIn(const Json& status);
// A counter of the node behind `mount`: "messages_sent", "fuse_requests", ...
int64_t CounterAt(const Path& mount, const std::string& name);

// Each test has an empty scratch folder and a time limit. When it ends, however
// it ends, its mounts and processes go, and a failure prints the nodes' logs.
// The helpers throw when they fail. Use them from the test's own thread.
class ClusterTest : public ::testing::Test {
 protected:
  ClusterTest() { LimitTime(3min); }
  void TearDown() override;

  // When `limit` has passed the test fails, and so do its pending calls.
  void LimitTime(Duration limit);

  // A path in the scratch folder.
  static Path Scratch(const std::string& name);
  // A sparse file of zeros there.
  static Path MakeImage(const std::string& name, uint64_t size_bytes);
  // Makes disk_ a new image with an empty filesystem.
  void Format(uint64_t size_bytes = kGiB);

  // Mounts disk_ at Scratch(`folder`), which is by default named for the node,
  // and returns that path. The first node to mount becomes the server.
  Path Mount(const std::string& node, const std::string& options = "",
             const std::string& folder = "");
  // The halves of that, for tests that run the command themselves.
  Argv MountCommand(const std::string& node, const std::string& options = "",
                    const std::string& folder = "") const;
  void Adopt(const std::string& node, const Path& mount);

  // After a node's last mount, waits until its daemon has ended.
  void Unmount(const Path& mount);
  // Newest first, so the server goes last.
  void UnmountAll();
  // Kills every node at one moment, as a power cut would, and detaches the
  // dead mounts.
  void CrashAll();
  // The same for one.
  void CrashOne(const std::string& node);
  // Unmounts all, and runs `covey fsck`.
  ::testing::AssertionResult UnmountsClean();

  static std::string LogOf(const std::string& node);
  const ProcessHandle& Daemon(const std::string& node) const {
    return daemons_.at(node);
  }

  Path disk_;

 private:
  struct Mounted {
    std::string node;
    Path path;
  };

  std::vector<Mounted> mounts_;
  std::map<std::string, ProcessHandle> daemons_;
  std::jthread watchdog_;
};

// Three nodes, of which a is the server.
class ThreeNodeTest : public ClusterTest {
 protected:
  void SetUp() override;

  Path a_;
  Path b_;
  Path c_;
};

}  // namespace covey::testing
