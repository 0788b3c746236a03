// Edits of a cluster's configuration. None does I/O, and after an error the
// registry is of no further use.
#pragma once

#include <string>
#include <vector>

#include "base/runtime.h"
#include "base/status.h"
#include "proto/disk.pb.h"

namespace covey::node {

using Names = std::vector<std::string>;

constexpr char kTimeoutKey[] = "heartbeat_timeout";
constexpr char kServersKey[] = "servers";
constexpr char kReviveRateKey[] = "revive_rate";

// Within the bounds that a cluster can work with.
StatusOr<Duration> ParseHeartbeatTimeout(const std::string& text);
// "a,b,c" with no name twice, or "" for none.
StatusOr<Names> ParseNodeNames(const std::string& text);

// Refuses a list that has none of `voters`, unless there are none.
Status SetServers(disk::Registry& registry, uint32_t filesystem,
                  const Names& servers, const Names& voters);

// Both refuse what breaks the rules on votes for `voters`.
Status AddQuorumDevice(disk::Registry& registry,
                       const disk::Registry::QuorumDevice& device, bool replace,
                       const Names& voters);
// Drops each device that has one of `disks`, which go by UUID or else by path.
Status RemoveQuorumDevices(disk::Registry& registry,
                           const std::vector<disk::Registry::Disk>& disks,
                           const Names& voters);
// Whether the cluster has that disk, for data or as a quorum device.
bool UsesDisk(const disk::Registry& registry, const std::string& uuid);

}  // namespace covey::node
