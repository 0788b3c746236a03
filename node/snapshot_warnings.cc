#include "node/snapshot_warnings.h"

#include "absl/strings/str_format.h"
#include "volume/repositories.h"
#include "volume/snapshot/chain.h"

namespace covey::node {

proto::Command ListingCommand(uint32_t filesystem) {
  proto::Command command;
  command.mutable_snapshots()->set_filesystem(filesystem);
  command.mutable_snapshots()->mutable_request()->mutable_list();
  return command;
}

std::vector<std::string> SnapshotWarnings(
    const disk::Registry& registry,
    const disk::Registry::Filesystem& filesystem,
    const proto::SnapshotListing& listing) {
  constexpr uint64_t kWarningPercent = 75;
  std::vector<std::string> lines;
  if (!listing.damage().empty()) {
    lines.push_back(
        "its snapshots have been lost, as their repository was damaged: " +
        listing.damage());
  }
  for (const proto::Snapshot& dropped : listing.dropped()) {
    lines.push_back(MessageOf(snapshot::WhyDropped(dropped.name())) +
                    "; covey snapshot delete takes it off the list");
  }
  if (listing.snapshots().empty()) return lines;
  const uint64_t percent =
      100 * listing.used_bytes() /
      (listing.size_bytes() +
       volume::RoomForRepository(registry, filesystem.id()));
  if (percent >= kWarningPercent) {
    lines.push_back(
        absl::StrFormat("the repository of its snapshots is %d%% full, and "
                        "'%s' is dropped when it fills; delete a snapshot, or "
                        "add space with covey disk add",
                        percent, listing.snapshots(0).name()));
  }
  return lines;
}

std::string AboutFilesystem(const disk::Registry::Filesystem& filesystem,
                            const std::string& line) {
  return absl::StrFormat("filesystem '%s': %s", filesystem.name(), line);
}

}  // namespace covey::node
