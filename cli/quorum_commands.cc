// covey quorum show, add and remove.
#include <cerrno>

#include "cli/report.h"
#include "cms/quorum.h"
#include "node/configure.h"

namespace covey::cli {
namespace {

void PrintQuorum(const node::Survey& survey, bool json) {
  const cms::Quorum quorum = cms::Quorum::Of(survey.view);
  std::vector<std::string> voters;
  for (const auto& voter : survey.view.voters()) voters.push_back(voter.name());
  std::ranges::sort(voters);
  if (json) {
    Print({{"votes", survey.votes},
           {"needed", quorum.needed()},
           {"total", quorum.total()},
           {"voters", voters},
           {"devices", DevicesToJson(survey)},
           {"warnings", survey.warnings}});
    return;
  }
  Line("%d of %d votes are present, and %d are needed.", survey.votes,
       quorum.total(), quorum.needed());
  Line("Nodes, with one vote each: %s", ListOf(voters, "none"));
  Table table = {{"DEVICE", "VOTES", "STATE", "ATTACHED TO"}};
  for (const Json& device : DevicesToJson(survey)) {
    table.push_back({ListOf(device["disks"], ""), device["votes"].dump(),
                     device["state"], ListOf(device["nodes"], "all nodes")});
  }
  if (table.size() > 1) PrintTable(table);
  for (const std::string& warning : survey.warnings)
    Line("Warning: %s", warning);
}

Status CheckNoArbiter(const Arguments& arguments) {
  const auto is_arbiter = [](const std::string& device) {
    return device.starts_with("arbiter://");
  };
  if (arguments.secret_file.empty() &&
      std::ranges::none_of(arguments.devices, is_arbiter)) {
    return OkStatus();
  }
  return PosixError(ENOTSUP,
                    "arbiters are not in this release; use a shared disk as "
                    "the quorum device");
}

}  // namespace

int ShowQuorum(const Arguments& arguments) {
  return WithSurvey(arguments, [&](const node::Survey& survey) {
    PrintQuorum(survey, arguments.json);
    return OkStatus();
  });
}

int AddToQuorum(const Arguments& arguments) {
  const StatusOr<node::Names> nodes = node::ParseNodeNames(arguments.nodes);
  if (!nodes.ok()) return Fail(nodes.status(), kWrongUsage);
  if (const Status status = CheckNoArbiter(arguments); !status.ok())
    return Fail(status);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::AddQuorumDisks(remote, {arguments.devices, *nodes,
                                         arguments.replace, arguments.force});
  });
}

int RemoveFromQuorum(const Arguments& arguments) {
  if (const Status status = CheckNoArbiter(arguments); !status.ok())
    return Fail(status);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::RemoveQuorumDisks(remote, arguments.devices);
  });
}

}  // namespace covey::cli
