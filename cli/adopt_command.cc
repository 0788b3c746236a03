// covey adopt.
#include "base/units.h"
#include "cli/progress_line.h"
#include "cli/report.h"
#include "node/new_authority.h"
#include "offline/adopt/adopt.h"

namespace covey::cli {
namespace {

StatusOr<offline::AdoptionPlan> AdoptDisk(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const auto authority, node::NewAuthority(arguments.name));
  EventLoop loop;
  ProgressLine progress;
  return loop.RunUntilDone(offline::Adopt(loop,
                                          {.paths = {arguments.target},
                                           .name = arguments.name,
                                           .authority = authority,
                                           .rehearse = arguments.dry_run},
                                          [&](uint64_t done, uint64_t all) {
                                            progress.Show(absl::StrFormat(
                                                "%d of %d files", done, all));
                                          }));
}

void PrintPlan(const Arguments& arguments, const offline::AdoptionPlan& plan) {
  const offline::Census& census = plan.census;
  if (arguments.json) {
    Print({{"name", arguments.name},
           {"type", plan.type},
           {"adopted", !arguments.dry_run},
           {"files", census.files},
           {"directories", census.directories},
           {"kept_bytes", census.kept_blocks * kBlockBytes},
           {"copied_bytes", census.copied_blocks * kBlockBytes},
           {"needed_bytes", plan.needed_bytes},
           {"free_bytes", plan.free_bytes}});
    return;
  }
  Line(
      "%s: %s with %d files and %d directories; %s of data in place, %s "
      "copied.",
      arguments.target, plan.type, census.files, census.directories,
      FormatSize(census.kept_blocks * kBlockBytes),
      FormatSize(census.copied_blocks * kBlockBytes));
  if (arguments.dry_run) {
    Line("It can be adopted. That needs %s of the %s that it has free.",
         FormatSize(plan.needed_bytes), FormatSize(plan.free_bytes));
  } else {
    Line(
        "It is now the Covey filesystem '%s'. Try it, and then run this with "
        "--commit, or with --rollback --force.",
        arguments.name);
  }
}

}  // namespace

int Adopt(const Arguments& arguments) {
  if (arguments.rollback || arguments.commit) {
    EventLoop loop;
    return ExitCodeOf(loop.RunUntilDone(
        arguments.commit ? offline::CommitAdoption(loop, arguments.target)
                         : offline::RollBackAdoption(loop, arguments.target,
                                                     arguments.force)));
  }
  if (const Status name = offline::CheckName(arguments.name); !name.ok())
    return Fail(name, kWrongUsage);
  const StatusOr<offline::AdoptionPlan> plan = AdoptDisk(arguments);
  if (!plan.ok()) return Fail(plan.status());
  if (plan->census.flagged > 0) {
    Warn(absl::StrFormat(
        "%d files are immutable or append-only, and Covey has no such flags",
        plan->census.flagged));
  }
  PrintPlan(arguments, *plan);
  return kSuccess;
}

}  // namespace covey::cli
