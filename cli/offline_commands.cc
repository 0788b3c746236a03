// The commands that have the disk to themselves.
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/units.h"
#include "cli/report.h"
#include "node/configure.h"
#include "node/configure_volumes.h"
#include "node/idle_filesystem.h"
#include "offline/with_store.h"
#include "rpc/authority.h"
#include "volume/repositories.h"

namespace covey::cli {
namespace {

constexpr int kFsckDamaged = 4;
constexpr int kFsckCannotRun = 8;

StatusOr<offline::MkfsOptions> OptionsFrom(const Arguments& arguments) {
  offline::MkfsOptions options = {.paths = arguments.disks,
                                  .name = arguments.name,
                                  .layout = arguments.layout,
                                  .force = arguments.force};
  RETURN_IF_ERROR(offline::CheckName(options.name));
  ASSIGN_OR_RETURN(options.stripe_unit_bytes, ParseSize(arguments.stripe_unit));
  RETURN_IF_ERROR(volume::ParseShape(options.layout, options.paths,
                                     options.stripe_unit_bytes)
                      .status());
  if (arguments.reserve.ends_with('%')) {
    ASSIGN_OR_RETURN(const double share, ParsePercent(arguments.reserve));
    options.reserve = offline::Percent{share};
  } else {
    ASSIGN_OR_RETURN(options.reserve, ParseSize(arguments.reserve));
  }
  return options;
}

void SetFormatter(EventLoop& loop, offline::MkfsOptions& options) {
  options.format = [&loop](volume::Volume& volume) {
    return offline::FormatVolume(loop, volume);
  };
}

StatusOr<offline::MkfsResult> MakeCluster(offline::MkfsOptions options) {
  ASSIGN_OR_RETURN(const rpc::Authority authority,
                   rpc::MakeAuthority(options.name));
  options.authority_certificate_pem = authority.certificate_pem;
  options.authority_key_pem = authority.private_key_pem;
  EventLoop loop;
  SetFormatter(loop, options);
  for (const std::string& path : options.paths) {
    if (!options.force) break;
    RETURN_IF_ERROR(loop.RunUntilDone(node::CheckClusterIsIdle(loop, {path})));
  }
  return loop.RunUntilDone(offline::Mkfs(loop, options));
}

StatusOr<offline::MkfsResult> AddToCluster(const std::string& target,
                                           offline::MkfsOptions options) {
  ASSIGN_OR_RETURN(const auto remote, node::Remote::Open(target));
  SetFormatter(remote->loop(), options);
  ASSIGN_OR_RETURN(offline::MkfsResult made,
                   node::AddNewDisks(*remote, options));
  RETURN_IF_ERROR(node::AwaitNewDisks(*remote).status());
  return made;
}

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
  const auto named = site->NamedFilesystems();
  const bool implied = arguments.filesystem.empty() && named.size() == 1;
  CO_ASSIGN_OR_RETURN(
      const auto filesystem,
      volume::FindFilesystem(site->registry(),
                             implied ? named[0].name() : arguments.filesystem));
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
  std::cout << absl::StrFormat(
      "%s: %s; %d files, %d directories, %s of data, %s of metadata, %s free\n",
      Printable(disk::WithoutSecret(arguments.target)), verdict, report.files,
      report.directories, FormatSize(report.used_blocks * kBlockBytes),
      FormatSize(report.store_blocks * kBlockBytes),
      FormatSize(report.free_blocks * kBlockBytes));
}

}  // namespace

int Mkfs(const Arguments& arguments) {
  const StatusOr<offline::MkfsOptions> options = OptionsFrom(arguments);
  if (!options.ok()) return Fail(options.status(), kWrongUsage);
  const auto made = arguments.cluster.empty()
                        ? MakeCluster(*options)
                        : AddToCluster(arguments.cluster, *options);
  if (!made.ok()) return Fail(made.status());

  if (arguments.json) {
    Print({{"name", options->name},
           {"cluster_uuid", made->registry.cluster_uuid()},
           {"size_bytes", made->volume_bytes}});
  } else {
    std::vector<std::string> names;
    for (const std::string& path : options->paths)
      names.push_back(disk::WithoutSecret(path));
    std::cout << absl::StrFormat("Made filesystem '%s' of %s on %s.\n",
                                 options->name, FormatSize(made->volume_bytes),
                                 Printable(ListOf(names, "")));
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
