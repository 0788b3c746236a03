// covey quorum analyze.
#include <cerrno>
#include <map>

#include "absl/strings/str_split.h"
#include "base/has.h"
#include "base/refusal.h"
#include "cli/report.h"
#include "cms/quorum.h"
#include "node/settings.h"

namespace covey::cli {
namespace {

// With more nodes, the text only counts the cases of each size.
constexpr int kMostNodesInFull = 6;

struct Case {
  std::vector<int> failed;  // Indexes of voters.
  int votes = 0;
  bool survives = false;
};

// Describes the cluster of --nodes and --device as a live one describes itself.
StatusOr<cms::View> Imagine(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const node::Names names,
                   node::ParseNodeNames(arguments.nodes));
  if (names.empty())
    return PosixError(EINVAL,
                      "name a TARGET, or imagine a cluster with --nodes");
  cms::View view;
  for (const std::string& name : names) {
    cms::View::Voter& voter = *view.add_voters();
    voter.set_slot(view.voters_size());
    voter.set_name(name);
  }
  disk::Registry::Quorum& quorum = *view.mutable_registry()->mutable_quorum();
  for (const std::string& text : arguments.devices) {
    const std::pair<std::string, std::string> parts =
        absl::StrSplit(text, absl::MaxSplits('=', 1));
    ASSIGN_OR_RETURN(const node::Names attached,
                     node::ParseNodeNames(parts.second));
    if (parts.first.empty() || attached.empty()) {
      return PosixError(EINVAL, "'" + text + "' is not a device: write A=1,2");
    }
    disk::Registry::QuorumDevice& device = *quorum.add_devices();
    device.add_disks()->set_last_path(parts.first);
    for (const std::string& name : attached) {
      if (!Has(names, name)) {
        return PosixError(EINVAL, "node '" + name + "' is not among --nodes");
      }
      device.add_nodes(name);
    }
  }
  return view;
}

// One for each set of failed voters, the smallest sets first.
std::vector<Case> Analyze(const cms::View& view, const cms::Quorum& quorum) {
  std::vector<Case> cases;
  for (uint32_t bits = 1; bits < (1U << view.voters_size()); bits++) {
    Case& row = cases.emplace_back();
    cms::Slots left;
    for (int i = 0; i < view.voters_size(); i++) {
      if ((bits & (1U << i)) != 0) {
        row.failed.push_back(i);
      } else {
        left.insert(view.voters(i).slot());
      }
    }
    row.votes = quorum.Votes(left);
    row.survives = quorum.Survives(left);
  }
  std::ranges::sort(cases, [](const Case& a, const Case& b) {
    return a.failed.size() == b.failed.size()
               ? a.failed < b.failed
               : a.failed.size() < b.failed.size();
  });
  return cases;
}

node::Names NamesOf(const cms::View& view, const Case& row) {
  node::Names names;
  names.reserve(row.failed.size());
  for (const int i : row.failed) names.push_back(view.voters(i).name());
  return names;
}

Table ListCases(const cms::View& view, const std::vector<Case>& cases) {
  Table table = {{"FAILED", "VOTES LEFT", "SURVIVES"}};
  for (const Case& row : cases) {
    table.push_back({ListOf(NamesOf(view, row), ""), std::to_string(row.votes),
                     row.survives ? "yes" : "no"});
  }
  return table;
}

Table CountCases(const cms::View& view, const std::vector<Case>& cases) {
  struct Tally {
    int cases = 0;
    int survived = 0;
    std::string fatal;
  };
  std::map<size_t, Tally> tallies;
  for (const Case& row : cases) {
    Tally& tally = tallies[row.failed.size()];
    tally.cases++;
    if (row.survives) tally.survived++;
    if (!row.survives && tally.fatal.empty())
      tally.fatal = ListOf(NamesOf(view, row), "");
  }
  Table table = {{"FAILURES", "CASES", "SURVIVED", "FIRST THAT IS NOT"}};
  for (const auto& [size, tally] : tallies) {
    table.push_back({std::to_string(size), std::to_string(tally.cases),
                     std::to_string(tally.survived), tally.fatal});
  }
  return table;
}

Status Show(const cms::View& view, bool json) {
  if (view.voters_size() > cms::kMaxVoters) {
    return Invalid("a cluster has at most %d nodes that vote", cms::kMaxVoters);
  }
  const cms::Quorum quorum = cms::Quorum::Of(view);
  if (const Status rules = quorum.CheckRules(); !rules.ok())
    Warn(MessageOf(rules));
  const std::vector<Case> cases = Analyze(view, quorum);
  if (json) {
    Json rows = Json::array();
    for (const Case& row : cases) {
      rows.push_back({{"failed", NamesOf(view, row)},
                      {"votes", row.votes},
                      {"survives", row.survives}});
    }
    Print({{"total", quorum.total()},
           {"needed", quorum.needed()},
           {"cases", std::move(rows)}});
  } else if (cases.empty()) {
    Line("No node has a vote, as all have left. Imagine some with --nodes.");
  } else {
    Line("%d of %d votes are needed.", quorum.needed(), quorum.total());
    PrintTable(view.voters_size() <= kMostNodesInFull
                   ? ListCases(view, cases)
                   : CountCases(view, cases));
  }
  return OkStatus();
}

}  // namespace

int AnalyzeQuorum(const Arguments& arguments) {
  if (!arguments.target.empty()) {
    return WithSurvey(arguments, [&](const node::Survey& survey) {
      cms::View view = survey.view;
      std::sort(
          view.mutable_voters()->begin(), view.mutable_voters()->end(),
          [](const auto& a, const auto& b) { return a.name() < b.name(); });
      return Show(view, arguments.json);
    });
  }
  const StatusOr<cms::View> view = Imagine(arguments);
  const Status status = view.ok() ? Show(*view, arguments.json) : view.status();
  if (!status.ok()) return Fail(status, kWrongUsage);
  return kSuccess;
}

}  // namespace covey::cli
