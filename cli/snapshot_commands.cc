// covey snapshot.
#include "base/has.h"
#include "base/units.h"
#include "cli/progress_line.h"
#include "cli/report.h"
#include "node/snapshot_orders.h"
#include "node/snapshot_warnings.h"
#include "offline/mkfs.h"
#include "volume/repositories.h"

namespace covey::cli {
namespace {

using node::SnapshotDesk;

int WithDesk(const Arguments& arguments, bool writes,
             const std::function<Status(node::Remote&, SnapshotDesk&)>& work) {
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(const auto desk,
                     SnapshotDesk::Open(remote, arguments.filesystem, writes));
    return work(remote, *desk);
  });
}

StatusOr<proto::Snapshot> SnapshotFrom(const Arguments& arguments) {
  RETURN_IF_ERROR(offline::CheckName(arguments.snapshot));
  ASSIGN_OR_RETURN(const uint64_t region_bytes, ParseSize(arguments.region));
  RETURN_IF_ERROR(snapshot::CheckRegionSize(region_bytes));
  proto::Snapshot about;
  about.set_name(arguments.snapshot);
  about.set_writable(arguments.writable);
  about.set_region_bytes(region_bytes);
  return about;
}

Json Describe(const SnapshotDesk& desk, const proto::Snapshot& about,
              const char* state) {
  return {
      {"name", about.name()},
      {"time", FormatTimestamp(about.time_ns())},
      {"state",
       about.number() == desk.filesystem().restoring() ? "restoring" : state},
      {"writable", about.writable()},
      {"region_bytes", about.region_bytes()},
      {"used_bytes", about.used_bytes()},
      {"mounted_on", desk.MountedOn(about.number())}};
}

void PrintText(const Json& all) {
  if (all.at("snapshots").empty())
    return Line("The filesystem has no snapshots.");
  Table table = {
      {"SNAPSHOT", "TIME", "STATE", "ACCESS", "REGION", "SPACE", "MOUNTED ON"}};
  for (const Json& row : all.at("snapshots")) {
    table.push_back({row.at("name"), row.at("time"), row.at("state"),
                     row.at("writable") ? "writable" : "read-only",
                     FormatSize(row.at("region_bytes")),
                     FormatSize(row.at("used_bytes")),
                     ListOf(row.at("mounted_on"), "-")});
  }
  PrintTable(table);
  const Json& repository = all.at("repository");
  Line("The repository uses %s of %s, and can grow by %s.",
       FormatSize(repository.at("used_bytes")),
       FormatSize(repository.at("size_bytes")),
       FormatSize(repository.at("room_bytes")));
}

}  // namespace

int CreateSnapshot(const Arguments& arguments) {
  const StatusOr<proto::Snapshot> wanted = SnapshotFrom(arguments);
  if (!wanted.ok()) return Fail(wanted.status(), kWrongUsage);
  return WithDesk(arguments, /*writes=*/true,
                  [&](node::Remote& remote, SnapshotDesk& desk) -> Status {
                    ASSIGN_OR_RETURN(
                        const proto::Snapshot taken,
                        node::CreateSnapshot(desk, remote.loop(), *wanted));
                    if (arguments.json) Print(Describe(desk, taken, "ok"));
                    return OkStatus();
                  });
}

int DeleteSnapshot(const Arguments& arguments) {
  if (arguments.snapshot.empty() != arguments.all) {
    return Fail(PosixError(EINVAL, "name one snapshot, or give --all"),
                kWrongUsage);
  }
  return WithDesk(
      arguments, /*writes=*/true, [&](node::Remote&, SnapshotDesk& desk) {
        if (!arguments.all)
          return node::DeleteSnapshot(desk, arguments.snapshot);
        const bool half_restored = desk.filesystem().restoring() != 0;
        Status status = node::DeleteAllSnapshots(desk, arguments.force);
        if (status.ok() && half_restored) {
          Warn(
              "the filesystem is left half restored; run covey fsck --repair "
              "before you mount it");
        }
        return status;
      });
}

int RestoreSnapshot(const Arguments& arguments) {
  if (!arguments.force) {
    return Fail(PosixError(EPERM,
                           "a restore destroys all that has changed since the "
                           "snapshot; add --force"));
  }
  return WithDesk(
      arguments, /*writes=*/true,
      [&](node::Remote&, SnapshotDesk& desk) -> Status {
        ASSIGN_OR_RETURN(const proto::SnapshotListing before, desk.List());
        RETURN_IF_ERROR(node::RestoreSnapshot(desk, arguments.snapshot,
                                              ProgressLine().Shower()));
        ASSIGN_OR_RETURN(const proto::SnapshotListing after, desk.List());
        for (const proto::Snapshot& dropped : after.dropped()) {
          if (Has(before.snapshots(), dropped.number(),
                  &proto::Snapshot::number)) {
            Warn(MessageOf(snapshot::WhyDropped(dropped.name())));
          }
        }
        return OkStatus();
      });
}

int ListSnapshots(const Arguments& arguments) {
  return WithDesk(
      arguments, /*writes=*/false,
      [&](node::Remote&, SnapshotDesk& desk) -> Status {
        ASSIGN_OR_RETURN(const proto::SnapshotListing listing, desk.List());
        Json rows = Json::array();
        for (const proto::Snapshot& about : listing.dropped())
          rows.push_back(Describe(desk, about, "dropped"));
        for (const proto::Snapshot& about : listing.snapshots())
          rows.push_back(Describe(desk, about, "ok"));
        const std::vector<std::string> warnings =
            node::SnapshotWarnings(desk.registry(), desk.filesystem(), listing);
        const Json all = {
            {"snapshots", rows},
            {"repository",
             {{"size_bytes", listing.size_bytes()},
              {"used_bytes", listing.used_bytes()},
              {"room_bytes", volume::RoomForRepository(
                                 desk.registry(), desk.filesystem().id())}}},
            {"warnings", warnings}};
        if (arguments.json) {
          Print(all);
          return OkStatus();
        }
        PrintText(all);
        PrintWarnings(warnings);
        return OkStatus();
      });
}

}  // namespace covey::cli
