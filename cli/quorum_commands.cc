// covey quorum show, add and remove.
#include <cerrno>

#include "absl/strings/ascii.h"
#include "base/small_file.h"
#include "cli/report.h"
#include "cms/quorum.h"
#include "fence/coordinators.h"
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
  PrintWarnings(survey.warnings);
}

StatusOr<std::vector<std::string>> ReadSecrets(const Arguments& arguments) {
  const size_t services = std::ranges::count(
      arguments.devices, fence::Coordinator::SERVICE, fence::KindOf);
  const size_t files = arguments.secret_files.size();
  if (files != services && (files != 1 || services == 0)) {
    return PosixError(EINVAL,
                      "give --secret-file once for each arbiter or gate; an "
                      "arbiter's is the file 'secret' in its --state folder");
  }
  std::vector<std::string> secrets;
  for (const std::string& path : arguments.secret_files) {
    ASSIGN_OR_RETURN(const auto lines, ReadLines(path));
    if (lines.size() != 1) {
      return PosixError(EINVAL, path + " must have the secret on one line");
    }
    secrets.emplace_back(absl::StripAsciiWhitespace(lines[0]));
  }
  return secrets;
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
  const auto secrets = ReadSecrets(arguments);
  if (!secrets.ok()) return Fail(secrets.status());
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::AddQuorumDisks(
        remote, {arguments.devices, *nodes, arguments.replace, arguments.force,
                 arguments.scsi2, *secrets});
  });
}

int RemoveFromQuorum(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::RemoveQuorumDisks(remote, arguments.devices);
  });
}

}  // namespace covey::cli
