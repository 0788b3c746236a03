// covey fsck.
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/units.h"
#include "cli/report.h"
#include "disk/iscsi_url.h"
#include "node/idle_filesystem.h"
#include "offline/with_store.h"
#include "volume/repositories.h"

namespace covey::cli {
namespace {

constexpr int kFsckDamaged = 4;
constexpr int kFsckCannotRun = 8;

// Adds a line to `damage` for each fault in what lies outside the slices.
Task<Status> CheckDisk(Runtime runtime, node::RealSite& site,
                       offline::OpenedDisk& disk, bool repair,
                       std::vector<std::string>& damage) {
  CO_ASSIGN_OR_RETURN(const std::vector<std::string> ballots,
                      co_await disk.CheckBallots(runtime, repair));
  damage.insert(damage.end(), ballots.begin(), ballots.end());
  for (std::string& line : disk.Damage()) damage.push_back(std::move(line));
  if (!repair) co_return OkStatus();
  disk.registry = site.registry();
  co_return co_await disk.Repair();
}

Task<StatusOr<offline::FsckReport>> Check(EventLoop& loop,
                                          const Arguments& arguments) {
  using offline::Access;
  const bool repair = arguments.repair;
  CO_ASSIGN_OR_RETURN(const std::unique_ptr<node::RealSite> site,
                      co_await node::RealSite::Open(
                          loop, {arguments.target, arguments.other_disks},
                          repair ? Access::kExclusive : Access::kCheck));
  CO_ASSIGN_OR_RETURN(const auto filesystem,
                      site->ChooseFilesystem(arguments.filesystem));
  if (arguments.snapshot.empty()) {
    CO_RETURN_IF_ERROR(Annotate(volume::CheckNotRestoring(filesystem),
                                "the filesystem cannot be checked"));
  }
  std::vector<std::string> damage;
  for (offline::OpenedDisk* disk : site->OpenDisks()) {
    CO_RETURN_IF_ERROR(
        co_await CheckDisk(loop.runtime(), *site, *disk, repair, damage));
  }

  CO_ASSIGN_OR_RETURN(const auto idle,
                      co_await node::IdleFilesystem::Open(
                          loop, *site, filesystem.id(), repair));
  std::unique_ptr<volume::Volume> snapshot;
  if (!arguments.snapshot.empty()) {
    CO_ASSIGN_OR_RETURN(snapshot,
                        co_await idle->OpenSnapshot(arguments.snapshot));
  } else if (const Status log = co_await idle->CheckLog();
             ErrnoOf(log) == EUCLEAN) {
    damage.push_back(MessageOf(log) +
                     "; a repair or a mount gives the snapshots up");
    if (repair) CO_RETURN_IF_ERROR((co_await idle->List()).status());
  } else {
    CO_RETURN_IF_ERROR(log);
  }
  const auto earlier =
      volume::FindId(site->registry().volumes(), filesystem.volume_id())
          ->earlier_bytes();
  CO_ASSIGN_OR_RETURN(
      offline::FsckReport report,
      co_await offline::CheckVolume(loop, snapshot ? *snapshot : idle->volume(),
                                    repair, {earlier.begin(), earlier.end()}));
  CO_RETURN_IF_ERROR(co_await idle->Close());
  if (report.problems.empty()) report.mended = repair && !damage.empty();
  for (std::string& line : damage) {
    report.problems.push_back({"damaged-copy", std::move(line)});
  }
  co_return report;
}

void PrintJson(const offline::FsckReport& report) {
  Json problems = Json::array();
  for (const auto& [kind, sentence] : report.problems) {
    problems.push_back({{"kind", kind}, {"message", sentence}});
  }
  Print({{"problems", problems},
         {"mended", report.mended},
         {"files", report.files},
         {"directories", report.directories},
         {"used_bytes", report.used_blocks * kBlockBytes},
         {"metadata_bytes", report.store_blocks * kBlockBytes},
         {"free_bytes", report.free_blocks * kBlockBytes}});
}

void PrintText(const offline::FsckReport& report, const Arguments& arguments) {
  for (const auto& problem : report.problems) {
    std::cout << problem.sentence << '\n';
  }
  std::string verdict = "clean";
  if (!report.problems.empty()) {
    verdict = absl::StrFormat("%d problem(s), %s", report.problems.size(),
                              report.mended ? "all mended"
                              : arguments.repair
                                  ? "not all mended"
                                  : "which covey fsck --repair can mend");
  }
  Line("%s: %s; %d files, %d directories, %s of data, %s of metadata, %s free",
       disk::WithoutSecret(arguments.target), verdict, report.files,
       report.directories, FormatSize(report.used_blocks * kBlockBytes),
       FormatSize(report.store_blocks * kBlockBytes),
       FormatSize(report.free_blocks * kBlockBytes));
}

}  // namespace

int Fsck(const Arguments& arguments) {
  EventLoop loop;
  const auto report = loop.RunUntilDone(Check(loop, arguments));
  if (!report.ok()) return Fail(report.status(), kFsckCannotRun);
  if (arguments.json) {
    PrintJson(*report);
  } else {
    PrintText(*report, arguments);
  }
  if (const Status printed = FlushOutput(); !printed.ok())
    return Fail(printed, kFsckCannotRun);
  if (report->problems.empty()) return kSuccess;
  return report->mended ? kFsckMended : kFsckDamaged;
}

}  // namespace covey::cli
