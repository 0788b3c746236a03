#pragma once

#include <string>
#include <vector>

#include "proto/node.pb.h"

namespace covey::node {

// Asks for the listing of a filesystem's snapshots.
proto::Command ListingCommand(uint32_t filesystem);

// What is wrong with a filesystem's snapshots, a line each.
std::vector<std::string> SnapshotWarnings(
    const disk::Registry& registry,
    const disk::Registry::Filesystem& filesystem,
    const proto::SnapshotListing& listing);

// The same line, for where several filesystems are spoken of.
std::string AboutFilesystem(const disk::Registry::Filesystem& filesystem,
                            const std::string& line);

}  // namespace covey::node
