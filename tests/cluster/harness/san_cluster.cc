#include "tests/cluster/harness/san_cluster.h"

#include <sys/mount.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "disk/disk.h"

namespace covey::testing {
namespace {

constexpr Duration kPatience = 40s;

}  // namespace

Names Without(Names names, const Names& unwanted) {
  for (const std::string& name : unwanted) names.erase(name);
  return names;
}

void SanClusterTest::TearDown() {
  ClusterTest::TearDown();
  target_.reset();
  second_target_.reset();
}

void SanClusterTest::FormatSan(const San& san) {
  const auto serve = [&](std::optional<IscsiTarget>& target, const char* prefix,
                         uint16_t port) {
    IscsiTarget::Options options = {.address = Network::kBridgeAddress,
                                    .port = port};
    for (int lun = 1; lun <= san.luns; ++lun) {
      options.images.push_back(
          MakeImage(absl::StrCat(prefix, lun, ".img"), san.disk_bytes));
    }
    return target.emplace(options).url();
  };
  disk_ = serve(target_, "lun", 3260);
  Argv mkfs = {"covey",     "mkfs",      "--name", "test",
               "--reserve", san.reserve, disk_};
  if (san.striped)
    mkfs.insert(mkfs.end(),
                {target_.value().url(2), "--layout", "stripe(1,2)"});
  if (san.mirrored) {
    mkfs.insert(mkfs.end(), {serve(second_target_, "second", 3261), "--layout",
                             "mirror(1,2)"});
  }
  MustExecute(mkfs);
  if (san.short_timeout) {
    MustExecute({"covey", "config", "set", disk_, "heartbeat_timeout",
                 absl::StrCat(kTimeout / 1ms, "ms")});
  }
}

Path SanClusterTest::Boot(const std::string& node, const std::string& options) {
  Prepare(node);
  MustExecuteApart(MountOnHost(node, options, ""));
  NoteDaemons({node});
  return Scratch(node);
}

void SanClusterTest::BootInTurn(const std::vector<std::string>& nodes) {
  for (const std::string& node : nodes) {
    Prepare(node);
    MustExecuteApart(MountOnHost(node, "", ""));
  }
  NoteDaemons({nodes.begin(), nodes.end()});
}

void SanClusterTest::BootTogether(const Names& nodes) {
  const std::vector<std::string> list(nodes.begin(), nodes.end());
  for (const std::string& node : list) Prepare(node);
  InParallel(static_cast<int>(list.size()),
             [&](int i) { MustExecuteApart(MountOnHost(list[i], "", "")); });
  if (!nodes.empty()) NoteDaemons(nodes);
}

Outcome SanClusterTest::TryToMount(const std::string& node,
                                   const std::string& options,
                                   const std::string& folder) {
  if (!running_.contains(node)) Prepare(node);
  return ExecuteApart(MountOnHost(node, options, folder));
}

void SanClusterTest::Signal(const std::string& node, int signal) const {
  running_.at(node).Signal(signal);
}

void SanClusterTest::Crash(const Names& nodes) {
  // Stopped first, so that none sees another die.
  for (const std::string& node : nodes) Signal(node, SIGSTOP);
  for (const std::string& node : nodes) Signal(node, SIGKILL);
  for (const std::string& node : nodes) AwaitExit(node);
}

void SanClusterTest::Shutdown(const std::string& node) {
  MustExecuteApart({"umount", Scratch(node)});
  AwaitExit(node);
}

void SanClusterTest::AwaitExit(const std::string& node) {
  if (!running_.at(node).EndsWithin(kPatience)) {
    throw std::runtime_error("the daemon of node " + node + " does not end");
  }
  running_.erase(node);
}

::testing::AssertionResult SanClusterTest::ShutsDownClean() {
  for (const std::string& node : running()) Shutdown(node);
  return Exits(0, ExecuteApart({"covey", "fsck", disk_}));
}

Names SanClusterTest::running() const {
  Names names;
  for (const auto& [node, daemon] : running_) names.insert(node);
  return names;
}

Outcome SanClusterTest::Covey(const std::string& node, Argv arguments) const {
  arguments.insert(arguments.begin(), "covey");
  return ExecuteApart(network_.On(node, arguments));
}

Json SanClusterTest::StatusOn(const std::string& node) const {
  return Json::parse(MustExecuteApart(
      network_.On(node, {"covey", "status", Scratch(node), "--json"})));
}

Names SanClusterTest::StableOn(const std::string& node) const {
  return StableIn(StatusOn(node));
}

std::string SanClusterTest::ServerOn(const std::string& node,
                                     int filesystem) const {
  const Json server =
      StatusOn(node).at("filesystems").at(filesystem).at("server");
  return server.is_null() ? "" : server.get<std::string>();
}

uint64_t SanClusterTest::GenerationOn(const std::string& node) const {
  return StatusOn(node).at("generation");
}

std::string SanClusterTest::WarningsOn(const std::string& node) const {
  return StatusOn(node).at("warnings").dump();
}

// Each node passes on its leader's report, so one is enough to ask.
void SanClusterTest::AwaitMembers(const Names& nodes) const {
  Json last;
  const auto agree = [&] {
    last = StatusOn(*nodes.rbegin());
    // A silent node is still a member, though the others may look stable.
    return StableIn(last) == nodes &&
           std::ranges::none_of(last.at("nodes"), [](const Json& node) {
             return node.at("state") == "silent";
           });
  };
  if (Throughout(kPatience, [&] { return !agree(); })) {
    throw std::runtime_error(absl::StrCat(
        "the members are not ", absl::StrJoin(nodes, ", "), ": ", last.dump()));
  }
}

std::optional<std::multiset<uint32_t>> SanClusterTest::Registrants() const {
  EventLoop loop;
  const auto lun = disk::OpenDisk(loop, disk_, {.read_only = true}).value();
  const disk::Reservations::State state =
      loop.RunUntilDone(lun->reservations()->Read()).value();
  if (!state.holder || !state.registrants_only) return std::nullopt;
  std::multiset<uint32_t> numbers;
  for (const uint64_t key : state.keys) numbers.insert(key & UINT32_MAX);
  return numbers;
}

void SanClusterTest::Prepare(const std::string& node) {
  network_.AddHost(node);
  if (IsMounted(Scratch(node))) {
    MUST(umount2(Scratch(node).c_str(), MNT_DETACH));
  }
}

Argv SanClusterTest::MountOnHost(const std::string& node,
                                 const std::string& options,
                                 const std::string& folder) const {
  return network_.On(node, MountCommand(node, options, folder));
}

void SanClusterTest::NoteDaemons(const Names& nodes) {
  const Json status = StatusOn(*nodes.begin());
  for (const std::string& node : nodes)
    running_.try_emplace(node, PidIn(status, node));
}

}  // namespace covey::testing
