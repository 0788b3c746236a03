// covey mkfs.
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/units.h"
#include "cli/report.h"
#include "disk/iscsi_url.h"
#include "node/configure.h"
#include "node/configure_volumes.h"
#include "node/new_authority.h"
#include "offline/with_store.h"

namespace covey::cli {
namespace {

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
  ASSIGN_OR_RETURN(options.authority, node::NewAuthority(options.name));
  EventLoop loop;
  SetFormatter(loop, options);
  if (options.force) {
    for (const std::string& path : options.paths) {
      RETURN_IF_ERROR(
          loop.RunUntilDone(node::CheckClusterIsIdle(loop, {path})));
    }
  }
  return loop.RunUntilDone(offline::Mkfs(loop, options));
}

StatusOr<offline::MkfsResult> AddToCluster(const Arguments& arguments,
                                           offline::MkfsOptions options) {
  ASSIGN_OR_RETURN(
      const auto remote,
      node::Remote::Open(arguments.cluster, {.others = arguments.other_disks}));
  SetFormatter(remote->loop(), options);
  ASSIGN_OR_RETURN(offline::MkfsResult made,
                   node::AddNewDisks(*remote, options));
  RETURN_IF_ERROR(node::AwaitNewDisks(*remote).status());
  return made;
}

}  // namespace

int Mkfs(const Arguments& arguments) {
  const StatusOr<offline::MkfsOptions> options = OptionsFrom(arguments);
  if (!options.ok()) return Fail(options.status(), kWrongUsage);
  const auto made = arguments.cluster.empty()
                        ? MakeCluster(*options)
                        : AddToCluster(arguments, *options);
  if (!made.ok()) return Fail(made.status());

  if (arguments.json) {
    Print({{"name", options->name},
           {"cluster_uuid", made->registry.cluster_uuid()},
           {"size_bytes", made->volume_bytes}});
  } else {
    std::vector<std::string> names;
    for (const std::string& path : options->paths)
      names.push_back(disk::WithoutSecret(path));
    Line("Made filesystem '%s' of %s on %s.", options->name,
         FormatSize(made->volume_bytes), ListOf(names, ""));
  }
  return kSuccess;
}

}  // namespace covey::cli
