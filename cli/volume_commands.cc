// covey volume, covey grow, and the commands that move data between disks.

#include "absl/strings/ascii.h"
#include "base/has.h"
#include "base/refusal.h"
#include "base/units.h"
#include "cli/progress_line.h"
#include "cli/report.h"
#include "monitor/reading.h"
#include "node/configure_volumes.h"
#include "volume/repositories.h"
#include "volume/shape.h"

namespace covey::cli {
namespace {

using disk::Registry;
using volume::Layout;

node::VolumeRequest RequestOf(const Arguments& arguments,
                              ProgressLine&& progress) {
  return {arguments.filesystem, arguments.disks, arguments.layout,
          arguments.force, progress.Shower()};
}

using Change =
    std::function<StatusOr<bool>(node::Remote&, const node::VolumeRequest&)>;

// `if_idle` is said if the cluster is not running.
int MakeChange(const Arguments& arguments, const Change& change,
               const char* if_idle) {
  if (!arguments.layout.empty()) {
    const auto shape = volume::ParseShape(arguments.layout, arguments.disks);
    if (!shape.ok()) return Fail(shape.status(), kWrongUsage);
  }
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(const bool running,
                     change(remote, RequestOf(arguments, ProgressLine())));
    if (!running && if_idle != nullptr) Line("%s", if_idle);
    return OkStatus();
  });
}

constexpr char kCopyWaits[] = "The copy is made once the cluster is running.";

Json Describe(const Registry& registry, const Layout& layout) {
  Json node = {
      {"kind", absl::AsciiStrToLower(Layout::Kind_Name(layout.kind()))},
      {"size_bytes", volume::LengthOf(registry, layout)},
      {"state", volume::StateOf(registry, layout)}};
  if (layout.kind() == Layout::STRIPE) node["unit_bytes"] = layout.unit_bytes();
  for (const Layout& part : layout.parts())
    node["parts"].push_back(Describe(registry, part));
  if (const Registry::Slice* slice =
          volume::FindId(registry.slices(), layout.slice_id())) {
    node["disk"] =
        volume::FindUuid(registry.disks(), slice->disk_uuid())->last_path();
    node["uuid"] = slice->disk_uuid();
    node["offset_bytes"] = slice->offset_bytes();
  }
  return node;
}

Json Describe(const node::Survey& survey,
              const Registry::Filesystem& filesystem) {
  const Registry& registry = survey.view.registry();
  const Registry::Volume& listed = volume::VolumeOf(registry, filesystem);
  const uint64_t size = volume::LengthOf(registry, listed.layout());
  Json row = {{"filesystem", filesystem.name()},
              {"size_bytes", size},
              {"state", volume::StateOf(registry, filesystem)},
              {"comparing", listed.check() != Registry::Volume::NONE},
              {"master", nullptr},
              {"dirty_bytes", 0},
              {"done_bytes", nullptr},
              {"layout", Describe(registry, listed.layout())}};
  if (const Registry::Volume* repository =
          volume::FindId(registry.volumes(), filesystem.repository_id())) {
    row["repository"] = Describe(registry, repository->layout());
  }
  if (const auto* mirror = monitor::MasterOf(survey.mirrors, listed.id())) {
    row["master"] = mirror->master();
    row["dirty_bytes"] = mirror->suspect_bytes();
    if (const auto done_bytes = monitor::SweptBytes(mirror, size))
      row["done_bytes"] = *done_bytes;
  }
  return row;
}

void AddRows(const Json& node, const std::string& indent, Table& table) {
  std::string what = node.value("disk", node.at("kind").get<std::string>());
  if (node.contains("unit_bytes"))
    what += " by " + FormatSize(node.at("unit_bytes"));
  table.push_back(
      {indent + what, FormatSize(node.at("size_bytes")), node.at("state")});
  for (const Json& part : node.value("parts", Json::array()))
    AddRows(part, indent + "  ", table);
}

void PrintVolume(const Json& row) {
  std::string notes;
  if (!row.at("master").is_null())
    notes += ", master " + row.at("master").get<std::string>();
  if (row.at("dirty_bytes") != 0)
    notes += ", " + FormatSize(row.at("dirty_bytes")) + " dirty";
  if (row.at("comparing")) notes += ", comparing the legs";
  if (!row.at("done_bytes").is_null())
    notes += ", " + FormatSize(row.at("done_bytes")) + " done";
  Line("%s: %s%s", row.at("filesystem").get<std::string>(),
       row.at("state").get<std::string>(), notes);
  Table table;
  AddRows(row.at("layout"), "  ", table);
  if (row.contains("repository")) {
    table.push_back({"  snapshots:"});
    AddRows(row.at("repository"), "    ", table);
  }
  PrintTable(table);
}

}  // namespace

int ShowVolumes(const Arguments& arguments) {
  return WithSurvey(arguments, [&](const node::Survey& survey) -> Status {
    const Registry& registry = survey.view.registry();
    if (!arguments.filesystem.empty()) {
      RETURN_IF_ERROR(
          volume::FindFilesystem(registry, arguments.filesystem).status());
    }
    Json rows = Json::array();
    for (const Registry::Filesystem& filesystem : registry.filesystems()) {
      if (!arguments.filesystem.empty() &&
          filesystem.name() != arguments.filesystem)
        continue;
      RETURN_IF_ERROR(volume::CheckVolume(registry, filesystem.volume_id()));
      rows.push_back(Describe(survey, filesystem));
      if (!arguments.json) PrintVolume(rows.back());
    }
    if (arguments.json) Print({{"volumes", rows}});
    return OkStatus();
  });
}

int Grow(const Arguments& arguments) {
  return MakeChange(arguments, node::GrowVolume,
                    "The filesystem has the space from its next mount on.");
}

int AttachLeg(const Arguments& arguments) {
  return MakeChange(arguments, node::AttachLeg, kCopyWaits);
}

int DetachLeg(const Arguments& arguments) {
  return MakeChange(arguments, node::DetachLeg, nullptr);
}

int RetireDisk(const Arguments& arguments) {
  return MakeChange(
      arguments,
      [&](node::Remote& remote, const node::VolumeRequest& request) {
        return node::RetireDisk(remote, arguments.old_disk, request);
      },
      kCopyWaits);
}

int Scrub(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(const uint64_t differing,
                     node::Scrub(remote, RequestOf(arguments, ProgressLine()),
                                 arguments.repair));
    if (arguments.json) {
      Print({{"differing_bytes", differing},
             {"mended", arguments.repair && differing > 0}});
    } else if (differing == 0) {
      Line("The current legs are equal.");
    } else if (arguments.repair) {
      Line("The legs differed in %s, which are equal now.",
           FormatSize(differing));
    }
    if (differing == 0 || arguments.repair) return OkStatus();
    return Refusal(EUCLEAN,
                   "the legs differ, or cannot be read, in %s; detach the one "
                   "that is wrong, or copy the first over the others with "
                   "--repair",
                   FormatSize(differing));
  });
}

}  // namespace covey::cli
