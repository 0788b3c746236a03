#include "node/orders.h"

#include <algorithm>
#include <cerrno>
#include <thread>

#include "base/refusal.h"
#include "cms/view.h"
#include "fence/confirmation.h"
#include "fence/gate.h"
#include "offline/open_disk_reserved.h"
#include "volume/layout.h"

namespace covey::node {
namespace {

constexpr Duration kPollInterval = 20ms;
// For a node that withdraws to write back what it has cached.
constexpr Duration kWithdrawPatience = 5min;
// In heartbeat time-outs: for the others to recover once it has gone.
constexpr int kRecoveryPatience = 5;

StatusOr<cms::Member> FindMember(const proto::Report& report,
                                 const std::string& name) {
  for (const proto::Report::Node& node : report.nodes()) {
    if (node.member().name() == name) return node.member();
  }
  return NoSuchMember(name);
}

// What the departure of `member` still waits for.
Status CheckGone(const proto::Report& report, const cms::Member& member) {
  const std::string why =
      report.warnings().empty() ? "see covey status" : report.warnings(0);
  bool stable = true;
  for (const proto::Report::Node& node : report.nodes()) {
    if (node.member().id() == member.id()) {
      return Refusal(EBUSY, "node '%s' has not left yet; %s", member.name(),
                     why);
    }
    stable = stable && node.state() == "stable";
  }
  if (stable) return OkStatus();
  return Refusal(EAGAIN, "node '%s' is out, but recovery has not ended; %s",
                 member.name(), why);
}

Status Dismiss(Remote& remote, const proto::Report& before,
               const cms::Member& member, const proto::Command& command) {
  // The node that was asked may be the one to go, and take its answer with it.
  Status asked = remote.Ask(command).status();
  const int error = ErrnoOf(asked);
  if (error != 0 && error != EAGAIN && error != ECONNREFUSED &&
      error != EHOSTUNREACH) {
    return asked;
  }
  const Duration patience =
      kRecoveryPatience * cms::TimeoutOf(before.view().registry());
  const Instant began = remote.loop().Now();
  for (Instant last_seen = began;; std::this_thread::sleep_for(kPollInterval)) {
    const StatusOr<proto::Report> report = remote.Connect();
    if (ErrnoOf(report.status()) == ENOTCONN && before.nodes_size() == 1)
      return OkStatus();
    Status gone = report.ok() ? CheckGone(*report, member) : report.status();
    const Instant now = remote.loop().Now();
    const bool present = ErrnoOf(gone) == EBUSY;
    if (present && command.has_withdraw() && asked.ok() &&
        now < began + kWithdrawPatience) {
      last_seen = now;
    }
    if (gone.ok() || now > last_seen + patience) {
      return present && !asked.ok() ? asked : gone;
    }
  }
}

// A crashed cluster's reservation admits only those who have a key.
Task<Status> ConfirmOnDisk(EventLoop& loop, RealSite& site, std::string node,
                           bool remove) {
  std::optional<Task<Status>> work(fence::ConfirmDown(
      loop.runtime(), site, node, cms::TimeoutOf(site.registry()), remove));
  for (const offline::OpenedDisk* opened : site.OpenDisks()) {
    Task<Status> inner = std::move(*work);
    work.emplace(offline::WithKey(loop, *opened->disk, std::move(inner)));
  }
  co_return co_await *work;
}

Status Confirm(Remote& remote, const std::string& node, bool remove) {
  if (remote.Connect().ok()) {
    proto::Command command;
    *(remove ? command.mutable_remove() : command.mutable_confirm_down()) =
        node;
    return remote.Ask(command).status();
  }
  ASSIGN_OR_RETURN(const auto site, remote.OpenDisks(offline::Access::kNode));
  return remote.loop().RunUntilDone(
      ConfirmOnDisk(remote.loop(), *site, node, remove));
}

}  // namespace

Status Relocate(Remote& remote, const std::string& filesystem,
                const std::string& node) {
  ASSIGN_OR_RETURN(const proto::Report report, remote.Connect());
  ASSIGN_OR_RETURN(
      const auto chosen,
      ChooseFilesystem(remote, report.view().registry(), filesystem));
  RETURN_IF_ERROR(FindMember(report, node).status());
  proto::Command command;
  command.mutable_relocate()->set_filesystem(chosen.id());
  command.mutable_relocate()->set_node(node);
  return remote.Ask(command).status();
}

Status Withdraw(Remote& remote, const std::string& node) {
  ASSIGN_OR_RETURN(const proto::Report report, remote.Connect());
  ASSIGN_OR_RETURN(const cms::Member member, FindMember(report, node));
  const auto can_take_over = [&](const proto::Report::Node& other) {
    return other.member().server_capable() &&
           other.member().id() != member.id();
  };
  if (report.nodes_size() > 1 &&
      std::ranges::none_of(report.nodes(), can_take_over)) {
    return Refusal(EBUSY,
                   "node '%s' is the last that can serve; "
                   "withdraw the client-only nodes first",
                   node);
  }
  proto::Command command;
  command.set_withdraw(node);
  return Dismiss(remote, report, member, command);
}

Status Evict(Remote& remote, const std::string& node) {
  ASSIGN_OR_RETURN(const proto::Report report, remote.Connect());
  ASSIGN_OR_RETURN(const cms::Member member, FindMember(report, node));
  proto::Command command;
  command.set_evict(node);
  return Dismiss(remote, report, member, command);
}

Status LiftFence(Remote& remote, const std::string& node) {
  RETURN_IF_ERROR(remote.Connect().status());
  proto::Command command;
  command.set_lift(node);
  return remote.Ask(command).status();
}

Status FenceSelf(Remote& remote) {
  if (!remote.local()) {
    return PosixError(EINVAL, "name a mount point whose node answers");
  }
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  EventLoop& loop = remote.loop();
  Scope scope(loop);
  std::vector<Future<Status>> calls;
  for (const fence::Entry& entry : site->registry().fencing().chain()) {
    if (entry.kind() != fence::GateMechanism::kKind) continue;
    calls.push_back(Start(
        scope, fence::GateMechanism::DenySelf(loop, site->equipment(), entry,
                                              remote.local()->name())));
  }
  if (calls.empty()) return PosixError(ENOENT, "the cluster has no gate");
  return loop.RunUntilDone(AwaitAll(std::move(calls)));
}

Status ConfirmDown(Remote& remote, const std::string& node) {
  return Confirm(remote, node, /*remove=*/false);
}

Status RemoveNode(Remote& remote, const std::string& node) {
  return Confirm(remote, node, /*remove=*/true);
}

}  // namespace covey::node
