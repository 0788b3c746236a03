// What a disk that an administrator names is to a cluster.
#pragma once

#include "node/remote.h"

namespace covey::node {

struct Kinship {
  enum Kind : uint8_t {
    kStranger,  // It has no label of that cluster, or is listed there no more.
    kMember,    // By whichever path.
    kCopy,      // Of a disk that is or was a member.
  } kind = kStranger;
  std::string uuid = {};
  std::string original = {};  // The path of the member.
};

// Fails if it has a member's label, and nothing tells whether it is that
// member.
StatusOr<Kinship> KinshipOf(Remote& remote, const disk::Registry& registry,
                            const std::string& path);

// The UUID of the member that `name` leads to, or that had this path or has
// this UUID, since it may be missing.
StatusOr<std::string> FindMemberDisk(Remote& remote,
                                     const disk::Registry& registry,
                                     const std::string& name);

}  // namespace covey::node
