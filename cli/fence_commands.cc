// covey fence.
#include <cerrno>

#include "absl/strings/str_join.h"
#include "base/has.h"
#include "base/refusal.h"
#include "base/small_file.h"
#include "cli/report.h"
#include "fence/chain.h"
#include "fence/evidence.h"
#include "node/chain_settings.h"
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
  return Refusal(EIO, "%d of %d checks failed", failed, reply.checks_size());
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

// The survey's registry has no secrets.
void PrintChain(const node::Survey& survey, bool json) {
  const bool reservable = Has(survey.chain, std::string("reservation"));
  Json steps = Json::array();
  Table table = {{"STEP", "MECHANISM", "NODE", "WHAT HAPPENS"}};
  for (const auto& step : fence::StepsOf(survey.view.registry(), reservable)) {
    Json entries = Json::array();
    for (const fence::Entry& entry : step) {
      std::map<std::string, std::string> settings;
      for (const auto& setting : entry.settings()) {
        settings[setting.key()] = setting.value();
      }
      entries.push_back(
          {{"mechanism", entry.kind()},
           {"node", entry.node().empty() ? Json() : Json(entry.node())},
           {"settings", settings}});
      table.push_back({fence::StepOf(entry), entry.kind(),
                       entry.node().empty() ? "all" : entry.node(),
                       fence::EffectOf(entry.kind())});
      if (settings.empty()) continue;
      table.push_back(
          {"", "", "", absl::StrJoin(settings, " ", absl::PairFormatter("="))});
    }
    steps.push_back(
        {{"name", fence::StepOf(step.front())}, {"entries", entries}});
  }
  if (json) {
    return Print({{"chain", survey.chain},
                  {"steps", steps},
                  {"races", DevicesToJson(survey)},
                  {"warnings", survey.warnings}});
  }
  PrintTable(table);
  PrintWarnings(survey.warnings);
}

// It only decides races, so its disks become the quorum device.
int AddScsi2(const Arguments& arguments) {
  constexpr std::string_view kKey = "disk=";
  node::NewQuorumDevice device = {.replace = true,
                                  .force = arguments.force,
                                  .scsi2 = true,
                                  .only_if_default = true};
  for (const std::string& setting : arguments.settings) {
    if (setting.starts_with(kKey)) {
      device.paths.push_back(setting.substr(kKey.size()));
    }
  }
  if (device.paths.empty() || device.paths.size() < arguments.settings.size() ||
      !arguments.node.empty() || !arguments.step.empty() ||
      !arguments.secret_files.empty()) {
    return Fail(PosixError(EINVAL, "'scsi2' takes disk=DISK, and nothing else"),
                kWrongUsage);
  }
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::AddQuorumDisks(remote, device);
  });
}

}  // namespace

int ShowFencing(const Arguments& arguments) {
  return WithSurvey(arguments, [&](const node::Survey& survey) {
    PrintChain(survey, arguments.json);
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
  if (kind == "scsi2") return AddScsi2(arguments);
  node::NewMechanism mechanism = {kind, arguments.node, arguments.step,
                                  arguments.settings};
  for (const std::string& path : arguments.secret_files) {
    const auto lines = ReadLines(path);
    if (!lines.ok()) return Fail(lines.status());
    for (const std::string& line : *lines) {
      if (!line.starts_with('#')) mechanism.settings.push_back(line);
    }
  }
  const StatusOr<fence::Entry> entry = node::ParseMechanism(mechanism);
  if (!entry.ok()) return Fail(entry.status(), kWrongUsage);
  const int code = WithCluster(arguments, [&](node::Remote& remote) {
    return node::AddFencing(remote, *entry);
  });
  for (const std::string& setting : arguments.settings) {
    const std::string key = setting.substr(0, setting.find('='));
    if (code != kSuccess || !fence::IsSecret(key)) continue;
    Warn("ps and the shell's history could show " + key +
         "; give it by --secret-file");
  }
  if (code == kSuccess && kind == fence::LeaseMechanism::kKind) {
    Warn(fence::LeaseMechanism::kWarning);
  }
  return code;
}

int RemoveFencing(const Arguments& arguments) {
  if (Has(arguments.mechanisms, std::string("scsi2"))) {
    return Fail(PosixError(EINVAL,
                           "'scsi2' is a quorum device; change that with covey "
                           "quorum add --replace"));
  }
  return EditChain(arguments, [&](disk::Registry& registry, bool reservable) {
    return node::RemoveMechanisms(registry, reservable, arguments.mechanisms,
                                  arguments.node);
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

int FenceSelf(const Arguments& arguments) {
  return WithCluster(arguments, node::FenceSelf);
}

int LiftFence(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::LiftFence(remote, arguments.node);
  });
}

int ConfirmDown(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::ConfirmDown(remote, arguments.node);
  });
}

}  // namespace covey::cli
