// covey doctor.
#include "cli/report.h"
#include "node/doctor.h"
#include "node/options.h"

namespace covey::cli {

int Doctor(const Arguments& arguments) {
  using Verdict = node::Finding::Verdict;
  const StatusOr<node::Options> options = node::ParseOptions(arguments.options);
  if (!options.ok()) return Fail(options.status(), kWrongUsage);
  bool fit = true;
  Json rows = Json::array();
  Table table;
  for (const node::Finding& finding :
       node::Examine({arguments.target, options->disks, options->initiator})) {
    const char* verdict = finding.verdict == Verdict::kOk        ? "ok"
                          : finding.verdict == Verdict::kWarning ? "warning"
                                                                 : "failed";
    const std::string message =
        finding.text + (finding.advice.empty() ? "" : "; " + finding.advice);
    fit = fit && finding.verdict != Verdict::kFailed;
    rows.push_back(
        {{"check", finding.check}, {"verdict", verdict}, {"message", message}});
    table.push_back({verdict, finding.check, message});
  }
  if (arguments.json) {
    Print({{"checks", rows}});
  } else {
    PrintTable(table);
  }
  return fit ? kSuccess : kFailure;
}

}  // namespace covey::cli
