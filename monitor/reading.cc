#include "monitor/reading.h"

#include "volume/repositories.h"

namespace covey::monitor {

std::optional<std::string> LeaderOf(const proto::Report& report) {
  for (const proto::Report::Node& node : report.nodes()) {
    if (node.member().server_capable()) return node.member().name();
  }
  return std::nullopt;
}

std::vector<proto::Report::Node> NodesOf(const proto::Report& report) {
  std::vector<proto::Report::Node> nodes(report.nodes().begin(),
                                         report.nodes().end());
  for (const proto::View::Voter& voter : report.view().voters()) {
    if (std::ranges::any_of(nodes, [&](const auto& node) {
          return node.member().name() == voter.name();
        }))
      continue;
    proto::Report::Node& gone = nodes.emplace_back();
    gone.mutable_member()->set_name(voter.name());
    gone.mutable_member()->set_server_capable(true);
    gone.set_state("dead");
  }
  return nodes;
}

const proto::Report::Mirror* MasterOf(
    std::span<const proto::Report::Mirror> mirrors, uint32_t volume_id) {
  for (const proto::Report::Mirror& mirror : mirrors) {
    if (mirror.volume_id() == volume_id && !mirror.master().empty())
      return &mirror;
  }
  return nullptr;
}

std::optional<uint64_t> SweptBytes(const proto::Report::Mirror* master,
                                   uint64_t size_bytes) {
  if (master == nullptr || master->progress().watermark_bytes() > size_bytes)
    return std::nullopt;
  return master->progress().watermark_bytes();
}

std::vector<VolumeState> VolumesOf(const proto::Report& report) {
  const std::vector mirrors(report.mirrors().begin(), report.mirrors().end());
  const disk::Registry& registry = report.view().registry();
  std::vector<VolumeState> volumes;
  for (const disk::Registry::Filesystem& filesystem : registry.filesystems()) {
    if (!volume::CheckVolume(registry, filesystem.volume_id()).ok()) continue;
    const volume::Layout& layout =
        volume::LayoutOf(registry, filesystem.volume_id());
    VolumeState row = {filesystem.name(), volume::StateOf(registry, filesystem),
                       volume::LengthOf(registry, layout)};
    for (const std::string& uuid : volume::DisksOf(registry, layout))
      row.disks.push_back(*volume::FindUuid(registry.disks(), uuid));
    if (volume::NeedsRevive(registry, layout)) row.revived = 0;
    if (const auto done_bytes = SweptBytes(
            MasterOf(mirrors, filesystem.volume_id()), row.size_bytes)) {
      row.revived = static_cast<double>(*done_bytes) /
                    static_cast<double>(row.size_bytes);
    }
    volumes.push_back(std::move(row));
  }
  return volumes;
}

}  // namespace covey::monitor
