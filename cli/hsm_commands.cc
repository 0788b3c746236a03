// covey hsm.
#include "absl/strings/ascii.h"
#include "base/refusal.h"
#include "base/units.h"
#include "cli/progress_line.h"
#include "cli/report.h"
#include "hsm/manager.h"
#include "node/configure.h"
#include "node/hsm_orders.h"
#include "node/hsm_setup.h"

namespace covey::cli {
namespace {

using disk::Registry;
using proto::FileEvent;

constexpr char kNever[] = "never";

// Goes on after an error, as rm does.
int ForEachFile(const Arguments& arguments, FileEvent::Kind order,
                const std::function<void(const node::ManagedFile&)>& on_file) {
  int code = kSuccess;
  for (const std::string& path : arguments.paths) {
    const Status status =
        node::VisitFiles(path, order, [&](const node::ManagedFile& file) {
          if (file.state.ok()) {
            on_file(file);
          } else {
            code = Fail(Annotate(file.state.status(), file.path));
          }
        });
    if (!status.ok()) code = Fail(status);
  }
  return code;
}

int Order(const Arguments& arguments, FileEvent::Kind order) {
  ProgressLine progress;
  uint64_t files = 0;
  uint64_t bytes = 0;
  return ForEachFile(arguments, order, [&](const node::ManagedFile& file) {
    progress.Show(absl::StrFormat("%d files, %s", ++files,
                                  FormatSize(bytes += file.size_bytes)));
  });
}

StatusOr<uint64_t> ParseLevel(const std::string& text, uint64_t size_bytes) {
  if (!text.ends_with('%')) return ParseSize(text);
  ASSIGN_OR_RETURN(const double percent, ParsePercent(text));
  return static_cast<uint64_t>(percent / 100 * static_cast<double>(size_bytes));
}

// A share is of the size that the filesystem has now.
Status ApplyPolicy(const Arguments& arguments, uint64_t size_bytes,
                   Registry::Hsm& hsm) {
  if (arguments.archive_after == kNever) {
    hsm.clear_archive_after_ms();
  } else if (!arguments.archive_after.empty()) {
    ASSIGN_OR_RETURN(const Duration age, ParseTime(arguments.archive_after));
    hsm.set_archive_after_ms(std::max<int64_t>(age / 1ms, 1));
  }
  if (arguments.release_above == kNever) {
    hsm.clear_release_above_bytes();
    hsm.clear_release_until_bytes();
  } else if (!arguments.release_above.empty()) {
    ASSIGN_OR_RETURN(const uint64_t above,
                     ParseLevel(arguments.release_above, size_bytes));
    hsm.set_release_above_bytes(std::max<uint64_t>(above, 1));
    hsm.set_release_until_bytes(above - (above / 10));
  }
  if (!arguments.release_until.empty()) {
    ASSIGN_OR_RETURN(const uint64_t until,
                     ParseLevel(arguments.release_until, size_bytes));
    hsm.set_release_until_bytes(until);
  }
  return OkStatus();
}

Status SetPolicy(const Arguments& arguments, node::Remote& remote,
                 uint32_t id) {
  return node::Configure(remote, [&](node::Configuration& next) {
    Registry::Filesystem& filesystem =
        *volume::FindId(*next.registry.mutable_filesystems(), id);
    const uint64_t size_bytes = volume::LengthOf(
        next.registry, volume::LayoutOf(next.registry, filesystem.volume_id()));
    Registry::Hsm& hsm = *filesystem.mutable_hsm();
    RETURN_IF_ERROR(ApplyPolicy(arguments, size_bytes, hsm));
    if (hsm.release_above_bytes() != 0) {
      RETURN_IF_ERROR(Annotate(volume::CheckNotAdopting(next.registry),
                               "a release would free no space"));
    }
    return hsm.release_until_bytes() <= hsm.release_above_bytes()
               ? OkStatus()
               : Invalid(
                     "--release-until needs a --release-above that is no "
                     "lower");
  });
}

// The socket is on the server's host, where the run folder may be another.
Status ShowPolicy(const Arguments& arguments, node::Remote& remote,
                  const Registry& registry,
                  const Registry::Filesystem& filesystem) {
  std::optional<std::string> server;
  std::optional<std::string> socket;
  const proto::Report report = remote.Connect().value_or(proto::Report());
  for (const proto::Report::Filesystem& row : report.filesystems()) {
    if (row.id() != filesystem.id() || row.server().empty()) continue;
    ASSIGN_OR_RETURN(
        const auto files,
        node::NodeFiles::For(registry.cluster_uuid(), row.server()));
    server = row.server();
    socket = files.event_socket(filesystem.id());
  }
  const Registry::Hsm& hsm = filesystem.hsm();
  const bool archives = hsm.archive_after_ms() != 0;
  const bool releases = hsm.release_above_bytes() != 0;
  if (arguments.json) {
    Print(
        {{"archive", hsm.archive().empty() ? Json() : Json(hsm.archive())},
         {"archive_after_ms", archives ? Json(hsm.archive_after_ms()) : Json()},
         {"release_above_bytes",
          releases ? Json(hsm.release_above_bytes()) : Json()},
         {"release_until_bytes",
          releases ? Json(hsm.release_until_bytes()) : Json()},
         {"server", OrNull(server)},
         {"socket", OrNull(socket)}});
    return OkStatus();
  }
  PrintTable({{"Archive",
               hsm.archive().empty() ? "that of another HSM" : hsm.archive()},
              {"Archive after",
               archives ? FormatTime(hsm.archive_after_ms() * 1ms) : kNever},
              {"Release above",
               releases ? FormatSize(hsm.release_above_bytes()) : kNever},
              {"Release until",
               releases ? FormatSize(hsm.release_until_bytes()) : kNever},
              {"Events", server ? socket.value_or("") + " on node " + *server
                                : "it has no server"}});
  return OkStatus();
}

}  // namespace

int EnableHsm(const Arguments& arguments) {
  if (arguments.archive.empty() != arguments.external) {
    return Fail(Invalid("give either --archive DIR or --external"),
                kWrongUsage);
  }
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(
        const auto warnings,
        node::EnableHsm(remote, {arguments.filesystem, arguments.archive,
                                 arguments.force}));
    for (const std::string& warning : warnings) Warn(warning);
    return OkStatus();
  });
}

int HsmPolicy(const Arguments& arguments) {
  Registry::Hsm trial;
  if (const Status usage = ApplyPolicy(arguments, 0, trial); !usage.ok())
    return Fail(usage, kWrongUsage);
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(node::RealSite * site, remote.Disks());
    ASSIGN_OR_RETURN(
        const auto filesystem,
        node::ChooseFilesystem(remote, site->registry(), arguments.filesystem));
    if (!filesystem.has_hsm())
      return Invalid(
          "the filesystem has no archive; run covey hsm enable first");
    const bool changes = !(arguments.archive_after + arguments.release_above +
                           arguments.release_until)
                              .empty();
    return changes ? SetPolicy(arguments, remote, filesystem.id())
                   : ShowPolicy(arguments, remote, Registry(site->registry()),
                                filesystem);
  });
}

int ArchiveFiles(const Arguments& arguments) {
  return Order(arguments, FileEvent::ARCHIVE);
}
int ReleaseFiles(const Arguments& arguments) {
  return Order(arguments, FileEvent::RELEASE);
}
int RecallFiles(const Arguments& arguments) {
  return Order(arguments, FileEvent::RECALL);
}

int ShowFileStates(const Arguments& arguments) {
  Json rows = Json::array();
  const int code = ForEachFile(
      arguments, FileEvent::UNKNOWN, [&](const node::ManagedFile& file) {
        const std::string state =
            absl::AsciiStrToLower(proto::Residence::State_Name(*file.state));
        if (arguments.json) {
          rows.push_back({{"path", file.path}, {"state", state}});
        } else {
          Line("%-7s  %s", state, file.path);
        }
      });
  if (arguments.json) Print(rows);
  return code;
}

int ManageFiles(const Arguments& arguments) {
  return ExitCodeOf(hsm::RunManager(arguments.target));
}

}  // namespace covey::cli
