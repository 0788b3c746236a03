// What an administrator can order of nodes. Each returns when it is done.
#pragma once

#include <string>

#include "node/remote.h"

namespace covey::node {

// Makes `node` the server of a filesystem. With no name given, that is the
// filesystem of the mount or the disk that was the target.
Status Relocate(Remote& remote, const std::string& filesystem,
                const std::string& node);
// Both wait until that incarnation has gone, and the others have recovered.
Status Withdraw(Remote& remote, const std::string& node);
Status Evict(Remote& remote, const std::string& node);

// Takes an administrator's word that none of a node's old I/O is left, and lets
// it at the disks again.
Status LiftFence(Remote& remote, const std::string& node);
// Has every gate deny the node of the mount. It needs no quorum.
Status FenceSelf(Remote& remote);

// Takes an administrator's word that a silent node can no longer write. Both
// work whether or not the cluster is running.
Status ConfirmDown(Remote& remote, const std::string& node);
// It also loses its vote.
Status RemoveNode(Remote& remote, const std::string& node);

}  // namespace covey::node
