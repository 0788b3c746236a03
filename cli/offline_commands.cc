// The commands that have the disk to themselves.
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/json.h"
#include "offline/mkfs.h"
#include "offline/open_disk.h"
#include "offline/with_store.h"
#include "rpc/authority.h"
#include "volume/open_volume.h"

namespace covey::cli {
namespace {

constexpr int kFsckDamaged = 4;
constexpr int kFsckCannotRun = 8;

StatusOr<offline::MkfsOptions> OptionsFrom(const Arguments& arguments) {
  offline::MkfsOptions options = {.path = arguments.target,
                                  .name = arguments.name,
                                  .force = arguments.force};
  RETURN_IF_ERROR(offline::CheckName(options.name));
  if (arguments.reserve.ends_with('%')) {
    ASSIGN_OR_RETURN(const double share, ParsePercent(arguments.reserve));
    options.reserve = offline::Percent{share};
  } else {
    ASSIGN_OR_RETURN(options.reserve, ParseSize(arguments.reserve));
  }
  return options;
}

Task<StatusOr<offline::FsckReport>> Check(EventLoop& loop,
                                          const Arguments& arguments) {
  using offline::Access;
  const bool repair = arguments.repair;
  CO_ASSIGN_OR_RETURN(offline::OpenedDisk disk,
                      co_await offline::OpenFormattedDisk(
                          loop, arguments.target,
                          repair ? Access::kExclusive : Access::kCheck));
  CO_ASSIGN_OR_RETURN(
      const auto filesystem,
      volume::FindFilesystem(disk.registry, arguments.filesystem));
  CO_ASSIGN_OR_RETURN(std::vector<std::string> damage,
                      co_await disk.CheckBallots(loop.runtime(), repair));
  for (std::string& line : disk.Damage()) damage.push_back(std::move(line));
  if (repair) CO_RETURN_IF_ERROR(co_await disk.Repair());

  CO_ASSIGN_OR_RETURN(const auto volume, disk.OpenVolume(filesystem));
  CO_ASSIGN_OR_RETURN(offline::FsckReport report,
                      co_await offline::CheckVolume(loop, *volume, repair));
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
  std::cout << absl::StrFormat(
      "%s: %s; %d files, %d directories, %s of data, %s of metadata, %s free\n",
      Printable(disk::WithoutSecret(arguments.target)), verdict, report.files,
      report.directories, FormatSize(report.used_blocks * kBlockBytes),
      FormatSize(report.store_blocks * kBlockBytes),
      FormatSize(report.free_blocks * kBlockBytes));
}

}  // namespace

int Mkfs(const Arguments& arguments) {
  StatusOr<offline::MkfsOptions> options = OptionsFrom(arguments);
  if (!options.ok()) return Fail(options.status(), kWrongUsage);
  const StatusOr<rpc::Authority> authority = rpc::MakeAuthority(options->name);
  if (!authority.ok()) return Fail(authority.status());
  options->authority_certificate_pem = authority->certificate_pem;
  options->authority_key_pem = authority->private_key_pem;
  EventLoop loop;
  options->format = [&loop](volume::Volume& volume) {
    return offline::FormatVolume(loop, volume);
  };
  const auto made = loop.RunUntilDone(offline::Mkfs(loop, *options));
  if (!made.ok()) return Fail(made.status());

  if (arguments.json) {
    Print({{"name", options->name},
           {"cluster_uuid", made->label.cluster_uuid()},
           {"size_bytes", made->volume_bytes}});
  } else {
    std::cout << absl::StrFormat("Made filesystem '%s' of %s on %s.\n",
                                 options->name, FormatSize(made->volume_bytes),
                                 Printable(disk::WithoutSecret(options->path)));
  }
  return kSuccess;
}

int Fsck(const Arguments& arguments) {
  EventLoop loop;
  const auto report = loop.RunUntilDone(Check(loop, arguments));
  if (!report.ok()) return Fail(report.status(), kFsckCannotRun);
  if (arguments.json) {
    PrintJson(*report);
  } else {
    PrintText(*report, arguments);
  }
  if (report->problems.empty()) return kSuccess;
  return report->mended ? kFsckMended : kFsckDamaged;
}

}  // namespace covey::cli
