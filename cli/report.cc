#include "cli/report.h"

#include "absl/strings/ascii.h"
#include "cms/quorum.h"

namespace covey::cli {

int WithCluster(const Arguments& arguments,
                const std::function<Status(node::Remote&)>& work) {
  const auto remote =
      node::Remote::Open(arguments.target, {.others = arguments.other_disks});
  Status status = remote.ok() ? work(**remote) : remote.status();
  status.Update(FlushOutput());
  return ExitCodeOf(status);
}

int WithSurvey(const Arguments& arguments,
               const std::function<Status(const node::Survey&)>& work) {
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(const node::Survey survey, node::TakeSurvey(remote));
    return work(survey);
  });
}

Json NodesToJson(const node::Survey& survey) {
  Json nodes = Json::array();
  for (const node::Survey::Node& node : survey.nodes) {
    nodes.push_back({{"name", node.name},
                     {"state", node.state},
                     {"pid", node.pid},
                     {"address", node.address},
                     {"host", node.host},
                     {"server_capable", node.server_capable}});
  }
  return nodes;
}

void PrintNodes(const node::Survey& survey) {
  Table table = {{"NODE", "STATE", "ROLE", "HOST", "PID", "ADDRESS"}};
  for (const node::Survey::Node& node : survey.nodes) {
    const char* role = node.server_capable ? "server-capable" : "client-only";
    table.push_back({node.name, node.state,
                     node.name == survey.leader ? "leader" : role, node.host,
                     std::to_string(node.pid), node.address});
  }
  PrintTable(table);
}

Json DevicesToJson(const node::Survey& survey) {
  const cms::Quorum quorum = cms::Quorum::Of(survey.view);
  const auto devices = cms::DevicesOf(survey.view.registry());
  Json rows = Json::array();
  for (size_t i = 0; i < devices.size() && i < survey.device_troubles.size();
       i++) {
    std::vector<std::string> paths;
    std::vector<std::string> kinds;
    for (const auto& disk : devices[i].disks()) {
      paths.push_back(disk.last_path());
      kinds.push_back(
          absl::AsciiStrToLower(disk::Registry::Disk::Kind_Name(disk.kind())));
    }
    const auto& nodes = devices[i].nodes();
    const std::string& trouble = survey.device_troubles[i];
    rows.push_back({{"disks", paths},
                    {"kinds", kinds},
                    {"nodes", std::vector(nodes.begin(), nodes.end())},
                    {"votes", quorum.devices()[i].votes},
                    {"state", trouble.empty() ? "ok" : "failed"},
                    {"trouble", trouble.empty() ? Json() : Json(trouble)}});
  }
  return rows;
}

}  // namespace covey::cli
