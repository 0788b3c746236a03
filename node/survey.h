// What commands find out about a cluster, from its disk and from its nodes.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "proto/node.pb.h"

namespace covey::node {

struct Survey {
  struct Node {
    std::string name;
    std::string state;  // "stable", "nascent" or "dead".
    std::string host;
    uint32_t pid = 0;
    std::string address;
  };

  std::string cluster;
  uint64_t generation = 0;  // Of the present server; 0 if there is none.
  std::vector<Node> nodes;
  std::string filesystem;
  std::optional<std::string> server;
  std::vector<std::string> mounted_on;
  std::string disk_path;
  std::string disk_uuid;
  bool disk_damaged = false;
  std::vector<std::string> warnings;
  std::optional<proto::NodeStatus> local;  // If the target is a mount.
};

// A target is a mount point or a disk.
StatusOr<Survey> TakeSurvey(const std::string& target);

struct FileClaims {
  uint64_t inode = 0;
  proto::Description description;
};
StatusOr<FileClaims> DescribeFile(const std::string& path);

// Takes an administrator's word that a silent node can no longer write.
Status ConfirmDown(const std::string& target, const std::string& node);

}  // namespace covey::node
