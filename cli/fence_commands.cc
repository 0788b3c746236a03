// covey fence.
#include <cerrno>

#include "cli/report.h"
#include "fence/evidence.h"
#include "node/configure.h"
#include "node/orders.h"

namespace covey::cli {
namespace {

Status RunChecks(node::Remote& remote, bool json) {
  RETURN_IF_ERROR(remote.Connect().status());
  proto::Command command;
  command.mutable_test_fencing();
  ASSIGN_OR_RETURN(const proto::PeerReply reply, remote.Ask(command));
  Json rows = Json::array();
  Table table;
  int failed = 0;
  for (const proto::Check& check : reply.checks()) {
    const bool ok = check.trouble().empty();
    if (!ok) failed++;
    rows.push_back({{"subject", check.subject()},
                    {"ok", ok},
                    {"trouble", ok ? Json() : Json(check.trouble())}});
    table.push_back({ok ? "ok" : "FAILED",
                     check.subject() + (ok ? "" : ": " + check.trouble())});
  }
  if (json) {
    Print({{"ok", failed == 0}, {"checks", rows}});
  } else {
    PrintTable(table);
  }
  if (failed == 0) return OkStatus();
  return PosixError(EIO, absl::StrFormat("%d of %d checks failed", failed,
                                         reply.checks_size()));
}

int EditChain(
    const Arguments& arguments,
    const std::function<Status(disk::Registry&, bool reservable)>& edit) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::Configure(remote, [&](node::Configuration& next) {
      return edit(next.registry, next.reservable);
    });
  });
}

}  // namespace

int ShowFencing(const Arguments& arguments) {
  return WithSurvey(arguments, [&](const node::Survey& survey) {
    if (arguments.json) {
      Print({{"chain", survey.chain}, {"warnings", survey.warnings}});
      return OkStatus();
    }
    Table table = {{"MECHANISM", "WHAT HAPPENS"}};
    for (const std::string& kind : survey.chain)
      table.push_back({kind, ExplainMechanism(kind)});
    PrintTable(table);
    for (const std::string& warning : survey.warnings)
      Line("Warning: %s", warning);
    return OkStatus();
  });
}

int TestFencing(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return RunChecks(remote, arguments.json);
  });
}

int AddFencing(const Arguments& arguments) {
  const std::string& kind = arguments.mechanism;
  const Status usage =
      node::CheckMechanism(kind, arguments.node, arguments.settings);
  if (!usage.ok()) return Fail(usage, kWrongUsage);
  const int code =
      EditChain(arguments, [&](disk::Registry& registry, bool reservable) {
        return node::AddMechanism(registry, reservable, kind);
      });
  if (code == kSuccess && kind == fence::LeaseMechanism::kKind) {
    Warn(
        "the lease mechanism gives no proof: a node that was only paused can "
        "still write, and damage the filesystem");
  }
  return code;
}

int RemoveFencing(const Arguments& arguments) {
  return EditChain(arguments, [&](disk::Registry& registry, bool reservable) {
    return node::RemoveMechanisms(registry, reservable, arguments.mechanisms);
  });
}

int OrderFencing(const Arguments& arguments) {
  return EditChain(arguments, [&](disk::Registry& registry, bool reservable) {
    return node::OrderMechanisms(registry, reservable, arguments.mechanisms);
  });
}

int FenceNode(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::Evict(remote, arguments.node);
  });
}

int ConfirmDown(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::ConfirmDown(remote, arguments.node);
  });
}

}  // namespace covey::cli
