// The commands that only look.
#include <unistd.h>

#include <cerrno>
#include <map>
#include <thread>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/log.h"
#include "base/runtime.h"
#include "cli/commands.h"
#include "cli/json.h"
#include "node/survey.h"
#include "tokens/token_set.h"

namespace covey::cli {
namespace {

using Claims = google::protobuf::RepeatedPtrField<proto::Description::Claim>;
using tokens::TokenSet;

constexpr Duration kWatchInterval = 1s;
constexpr char kClearScreen[] = "\033[H\033[2J";

template <typename... Args>
void Line(const absl::FormatSpec<Args...>& format, const Args&... args) {
  std::cout << Printable(absl::StrFormat(format, args...)) << '\n';
}

void PrintJson(const node::Survey& survey) {
  Json nodes = Json::array();
  for (const node::Survey::Node& node : survey.nodes) {
    nodes.push_back({{"name", node.name},
                     {"state", node.state},
                     {"pid", node.pid},
                     {"address", node.address},
                     {"host", node.host}});
  }
  // The disk holds the one vote, and the server is whoever won it.
  const int votes = survey.server ? 1 : 0;
  Json json = {
      {"cluster", survey.cluster},
      {"generation", survey.generation},
      {"quorum", {{"votes", votes}, {"needed", 1}, {"total", 1}}},
      {"nodes", nodes},
      {"filesystems",
       Json::array({{{"name", survey.filesystem},
                     {"server", survey.server ? Json(*survey.server) : Json()},
                     {"mounted_on", survey.mounted_on}}})},
      {"disks",
       Json::array({{{"path", survey.disk_path},
                     {"uuid", survey.disk_uuid},
                     {"state", survey.disk_damaged ? "damaged" : "ok"}}})},
      {"warnings", survey.warnings}};
  if (survey.local) {
    const auto& counters = survey.local->counters();
    json["counters"] =
        std::map<std::string, uint64_t>(counters.begin(), counters.end());
  }
  Print(json);
}

void PrintText(const node::Survey& survey) {
  Line("Cluster     %s, generation %d", survey.cluster, survey.generation);
  Line("Disk        %s, %s", survey.disk_path,
       survey.disk_damaged ? "damaged" : "ok");
  Line("Filesystem  %s, served by %s, mounted on %s", survey.filesystem,
       survey.server.value_or("no node"),
       survey.mounted_on.empty() ? "no node"
                                 : absl::StrJoin(survey.mounted_on, ", "));
  if (!survey.nodes.empty()) {
    Line("");
    Line("%-16s %-8s %-16s %-8s %s", "NODE", "STATE", "HOST", "PID", "ADDRESS");
  }
  for (const node::Survey::Node& node : survey.nodes) {
    Line("%-16s %-8s %-16s %-8d %s", node.name, node.state, node.host, node.pid,
         node.address);
  }
  for (const std::string& warning : survey.warnings)
    Line("Warning: %s", warning);
}

Json ToJson(const Claims& claims) {
  Json rows = Json::array();
  for (const auto& claim : claims) {
    const TokenSet set = TokenSet::FromBits(claim.tokens());
    Json levels = Json::object();
    for (const tokens::Token token : tokens::kAllTokens) {
      if (set.Has(token)) levels[NameOf(token)] = NameOf(set[token]);
    }
    rows.push_back({{"node", claim.node()}, {"tokens", levels}});
  }
  return rows;
}

const char* KindOf(const proto::FileLock& lock) {
  return lock.flock() ? "flock" : "fcntl";
}

const char* TypeOf(const proto::FileLock& lock) {
  return lock.type() == proto::FileLock::WRITE ? "write" : "read";
}

void PrintJson(const node::FileClaims& file) {
  Json locks = Json::array();
  for (const auto& row : file.description.locks()) {
    const proto::FileLock& lock = row.lock();
    locks.push_back(
        {{"node", row.node()},
         {"kind", KindOf(lock)},
         {"type", TypeOf(lock)},
         {"start", lock.begin()},
         {"end", lock.end() == UINT64_MAX ? Json() : Json(lock.end())},
         {"pid", lock.pid()},
         {"waiting", row.waiting()}});
  }
  Print({{"inode", file.inode},
         {"holders", ToJson(file.description.holders())},
         {"waiters", ToJson(file.description.waiters())},
         {"locks", locks}});
}

void PrintText(const node::FileClaims& file) {
  Line("Inode %d", file.inode);
  const auto print = [](const Claims& claims, const char* verb) {
    for (const auto& claim : claims) {
      Line("%-16s %-9s %s", claim.node(), verb,
           TokenSet::FromBits(claim.tokens()).ToString());
    }
  };
  print(file.description.holders(), "holds");
  print(file.description.waiters(), "waits for");
  for (const auto& row : file.description.locks()) {
    const proto::FileLock& lock = row.lock();
    Line("%-16s %-9s %s %s lock, bytes %d to %s, pid %d", row.node(),
         row.waiting() ? "waits for" : "holds", KindOf(lock), TypeOf(lock),
         lock.begin(),
         lock.end() == UINT64_MAX ? "the end" : absl::StrCat(lock.end() - 1),
         lock.pid());
  }
}

template <typename Report>
int Show(const StatusOr<Report>& report, bool json) {
  if (!report.ok()) return Fail(report.status());
  if (json) {
    PrintJson(*report);
  } else {
    PrintText(*report);
  }
  return std::cout.flush() ? kSuccess : kFailure;
}

}  // namespace

int ShowStatus(const Arguments& arguments) {
  while (true) {
    StatusOr<node::Survey> survey = node::TakeSurvey(arguments.target);
    if (survey.ok() && !arguments.filesystem.empty() &&
        arguments.filesystem != survey->filesystem) {
      survey = PosixError(
          ENOENT, absl::StrFormat("there is no filesystem '%s', only '%s'",
                                  arguments.filesystem, survey->filesystem));
    }
    if (arguments.watch && !arguments.json && isatty(STDOUT_FILENO) != 0) {
      std::cout << kClearScreen;
    }
    const int code = Show(survey, arguments.json);
    if (!arguments.watch || code != kSuccess) return code;
    std::this_thread::sleep_for(kWatchInterval);
  }
}

int ShowTokens(const Arguments& arguments) {
  return Show(node::DescribeFile(arguments.target), arguments.json);
}

}  // namespace covey::cli
