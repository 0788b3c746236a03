// covey status.
#include <unistd.h>

#include <map>
#include <thread>

#include "cli/report.h"
#include "cms/quorum.h"
#include "fence/chain.h"
#include "volume/layout.h"

namespace covey::cli {
namespace {

using node::Survey;

constexpr Duration kWatchInterval = 1s;
constexpr char kClearScreen[] = "\033[H\033[2J";

double Milliseconds(const proto::Report::Step& step) {
  return static_cast<double>(step.duration_ns()) / 1e6;
}

void PrintJson(const Survey& survey) {
  Json filesystems = Json::array();
  for (const auto& [name, server, mounted_on] : survey.filesystems) {
    filesystems.push_back({{"name", name},
                           {"server", OrNull(server)},
                           {"mounted_on", mounted_on}});
  }
  Json disks = Json::array();
  for (const auto& [path, uuid, state] : survey.disks) {
    disks.push_back({{"path", path}, {"uuid", uuid}, {"state", state}});
  }
  Json levels = Json::object();
  for (const auto& level : survey.view.levels())
    levels[level.tag()] = level.highest();
  Json recovery = Json::array();
  for (const proto::Report::Step& step : survey.recovery) {
    recovery.push_back({{"step", step.name()}, {"ms", Milliseconds(step)}});
  }
  const cms::Quorum quorum = cms::Quorum::Of(survey.view);
  Json json = {{"cluster", survey.view.registry().cluster_name()},
               {"generation", survey.view.generation()},
               {"leader", OrNull(survey.leader)},
               {"quorum",
                {{"votes", survey.votes},
                 {"needed", quorum.needed()},
                 {"total", quorum.total()}}},
               {"quorum_devices", DevicesToJson(survey)},
               {"fencing", survey.chain},
               {"levels", levels},
               {"nodes", NodesToJson(survey)},
               {"filesystems", filesystems},
               {"disks", disks},
               {"recovery", recovery},
               {"warnings", survey.warnings}};
  if (survey.local) {
    const auto& counters = survey.local->counters();
    json["counters"] =
        std::map<std::string, uint64_t>(counters.begin(), counters.end());
  }
  Print(json);
}

void PrintText(const Survey& survey) {
  Line("Cluster     %s, generation %d, %s",
       survey.view.registry().cluster_name(), survey.view.generation(),
       survey.leader ? "led by " + *survey.leader : "with no leader");
  if (const cms::Quorum quorum = cms::Quorum::Of(survey.view);
      quorum.total() > 0) {
    Line("Quorum      %d of %d votes, %d needed", survey.votes, quorum.total(),
         quorum.needed());
  }
  for (size_t i = 0; i < survey.chain.size(); i++) {
    Line("%-11s %s %s: %s", i == 0 ? "Fencing" : "", i == 0 ? "by" : "or else",
         survey.chain[i], fence::EffectOf(survey.chain[i]));
  }
  for (const Survey::Disk& disk : survey.disks)
    Line("Disk        %s, %s", disk.path, disk.state);
  for (const auto& [name, server, mounted_on] : survey.filesystems) {
    Line("Filesystem  %s, served by %s, mounted on %s", name,
         server.value_or("no node"), ListOf(mounted_on, "no node"));
  }
  if (!survey.nodes.empty()) {
    Line("");
    PrintNodes(survey);
  }
  PrintWarnings(survey.warnings);
}

Status Show(const Arguments& arguments, Survey survey) {
  if (const std::string& name = arguments.filesystem; !name.empty()) {
    RETURN_IF_ERROR(
        volume::FindFilesystem(survey.view.registry(), name).status());
    std::erase_if(survey.filesystems,
                  [&](const auto& row) { return row.name != name; });
  }
  if (arguments.json) {
    PrintJson(survey);
    return OkStatus();
  }
  if (arguments.watch && isatty(STDOUT_FILENO) != 0) std::cout << kClearScreen;
  PrintText(survey);
  return OkStatus();
}

}  // namespace

int ShowStatus(const Arguments& arguments) {
  while (true) {
    const int code = WithSurvey(arguments, [&](const Survey& survey) {
      return Show(arguments, survey);
    });
    if (!arguments.watch || code != kSuccess) return code;
    std::this_thread::sleep_for(kWatchInterval);
  }
}

}  // namespace covey::cli
