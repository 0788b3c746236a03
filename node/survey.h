// What commands find out about a cluster, from its disks and from its nodes.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cms/view.h"
#include "node/remote.h"

namespace covey::node {

struct Survey {
  struct Node {
    std::string name;
    // As in a report, or else "nascent" or "dead".
    std::string state;
    std::string host;
    uint32_t pid = 0;
    std::string address;
    bool server_capable = false;
  };
  struct Filesystem {
    std::string name;
    std::optional<std::string> server;
    std::vector<std::string> mounted_on;
  };
  struct Disk {
    std::string path;
    std::string uuid;
    std::string state;  // As StateOf.
  };

  cms::View view;                     // Without its members.
  std::optional<std::string> leader;  // None unless a member answers.
  int votes = 0;
  std::vector<Node> nodes;
  std::vector<Filesystem> filesystems;
  std::vector<Disk> disks;
  // For each quorum device. Empty while it works.
  std::vector<std::string> device_troubles;
  std::vector<std::string> chain;
  std::vector<proto::Report::Step> recovery;
  std::vector<proto::Report::Mirror> mirrors;
  std::vector<std::string> warnings;
  std::optional<proto::NodeStatus> local;  // If the target is a mount.
};

// "failed", "missing", "reviving", "damaged" or "ok". `found` may be null.
std::string StateOf(const disk::Registry& registry,
                    const disk::Registry::Disk& listed, LabelledDisk* found);

// The nodes that have it mounted, in order.
std::vector<std::string> MountedOn(const proto::Report& report,
                                   FilesystemId id);

// Succeeds if either a member or the first disk answers.
StatusOr<Survey> TakeSurvey(Remote& remote);

// The registry, and the voters that the next node to start would count.
Task<StatusOr<cms::View>> ReadView(RealSite& site);

}  // namespace covey::node
