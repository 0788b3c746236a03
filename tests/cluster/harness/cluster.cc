#include "tests/cluster/harness/cluster.h"

#include <sys/mount.h>

#include <condition_variable>
#include <csignal>
#include <future>
#include <iostream>
#include <nlohmann/json.hpp>

namespace covey::testing {
namespace {

constexpr Duration kMaxExitWait = 30s;

void PrintLogs(const Path& run_folder) {
  constexpr size_t kShownBytes = 6000;
  if (!exists(run_folder)) return;
  for (const auto& entry :
       std::filesystem::recursive_directory_iterator(run_folder)) {
    if (entry.path().extension() != ".log") continue;
    const std::string log = ReadFile(entry);
    std::cout << "---- The end of " << entry.path().filename() << "\n"
              << log.substr(log.size() - std::min(log.size(), kShownBytes));
  }
}

void AwaitEnd(const std::string& node, const ProcessHandle& daemon) {
  if (!daemon.EndsWithin(kMaxExitWait)) {
    throw std::runtime_error("the daemon of node " + node + " does not end");
  }
}

}  // namespace

bool IsLongRun() { return getenv("COVEY_LONG") != nullptr; }

void InParallel(int threads, const std::function<void(int)>& work) {
  std::vector<std::future<void>> results;
  for (int i = 0; i < threads; ++i) {
    results.push_back(std::async(std::launch::async, work, i));
  }
  for (std::future<void>& result : results) result.get();
}

Json StatusAt(const Path& target) {
  return Json::parse(MustExecute({"covey", "status", target, "--json"}));
}

std::string ServerAt(const Path& target) {
  return StatusAt(target).at("filesystems").at(0).at("server");
}

std::set<std::string> StableNodesAt(const Path& target) {
  return StableIn(StatusAt(target));
}

pid_t PidIn(const Json& status, const std::string& node) {
  for (const Json& member : status.at("nodes")) {
    if (member.at("name") == node) return member.at("pid");
  }
  throw std::runtime_error("node " + node + " is not in " + status.dump());
}

std::set<std::string> StableIn(const Json& status) {
  std::set<std::string> names;
  for (const Json& node : status.at("nodes")) {
    if (node.at("state") == "stable") names.emplace(node.at("name"));
  }
  return names;
}

int64_t CounterAt(const Path& mount, const std::string& name) {
  return StatusAt(mount).at("counters").at(name);
}

void ClusterTest::TearDown() {
  watchdog_ = {};
  if (HasFailure()) PrintLogs(Scratch("run"));
  ClearSandbox();
}

void ClusterTest::LimitTime(Duration limit) {
  watchdog_ = std::jthread([limit](const std::stop_token& finished) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any().wait_for(lock, finished, limit,
                                           [] { return false; });
    if (finished.stop_requested()) return;
    ADD_FAILURE() << "The test has taken over " << limit / 1s << " s";
    AbortMountsAndKillChildren();
  });
}

Path ClusterTest::Scratch(const std::string& name) {
  return std::filesystem::current_path() / name;
}

std::string ClusterTest::LogOf(const std::string& node) {
  for (const auto& entry :
       std::filesystem::recursive_directory_iterator(Scratch("run"))) {
    if (entry.path().filename() == node + ".log") return ReadFile(entry);
  }
  throw std::runtime_error("node " + node + " has no log");
}

Path ClusterTest::MakeImage(const std::string& name, uint64_t size_bytes) {
  WriteFile(Scratch(name), "");
  resize_file(Scratch(name), size_bytes);
  return Scratch(name);
}

void ClusterTest::Format(uint64_t size_bytes) {
  disk_ = MakeImage("disk.img", size_bytes);
  MustExecute({"covey", "mkfs", disk_, "--name", "test"});
}

Path ClusterTest::Mount(const std::string& node, const std::string& options,
                        const std::string& folder) {
  MustExecute(MountCommand(node, options, folder));
  Path mount = Scratch(folder.empty() ? node : folder);
  Adopt(node, mount);
  return mount;
}

Argv ClusterTest::MountCommand(const std::string& node,
                               const std::string& options,
                               const std::string& folder) const {
  const Path mount = Scratch(folder.empty() ? node : folder);
  create_directories(mount);
  return {"covey", "mount",
          disk_,   mount,
          "-o",    "node=" + node + (options.empty() ? "" : "," + options)};
}

void ClusterTest::Adopt(const std::string& node, const Path& mount) {
  mounts_.push_back({node, mount});
  daemons_.try_emplace(node, PidIn(StatusAt(mount), node));
}

void ClusterTest::Unmount(const Path& mount) {
  const auto found = std::ranges::find(mounts_, mount, &Mounted::path);
  if (found == mounts_.end()) throw std::logic_error("not a mount of ours");
  MustExecute({"umount", mount});
  const std::string node = found->node;
  mounts_.erase(found);
  if (std::ranges::count(mounts_, node, &Mounted::node) == 0) {
    AwaitEnd(node, Daemon(node));
    daemons_.erase(node);
  }
}

void ClusterTest::UnmountAll() {
  while (!mounts_.empty()) Unmount(mounts_.back().path);
}

void ClusterTest::CrashAll() {
  // Stopped first, so that none sees another die.
  for (const auto& [node, daemon] : daemons_) daemon.Signal(SIGSTOP);
  while (!daemons_.empty()) CrashOne(std::string(daemons_.begin()->first));
}

void ClusterTest::CrashOne(const std::string& node) {
  Daemon(node).KillAndWait();
  daemons_.erase(node);
  for (const Mounted& mount : mounts_) {
    if (mount.node == node) MUST(umount2(mount.path.c_str(), MNT_DETACH));
  }
  std::erase_if(mounts_,
                [&](const Mounted& mount) { return mount.node == node; });
}

::testing::AssertionResult ClusterTest::UnmountsClean() {
  UnmountAll();
  return Exits(0, Execute({"covey", "fsck", disk_}));
}

void ThreeNodeTest::SetUp() {
  Format(4 * kGiB);
  a_ = Mount("a");
  b_ = Mount("b");
  c_ = Mount("c");
  ASSERT_EQ(ServerAt(c_), "a");
}

}  // namespace covey::testing
