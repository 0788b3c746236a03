#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "base/status.h"
#include "proto/operations.pb.h"

namespace covey::model {

// Settles the mode, group and ACLs of the inode that `create` asks for, from
// its directory's group and default ACL, or else from `umask`.
Status Inherit(const proto::Inode& directory,
               const std::optional<std::string>& default_acl, uint32_t umask,
               proto::Create& create);

}  // namespace covey::model
