// ACLs for tests, in the bytes that Linux stores.
#pragma once

#include <linux/posix_acl.h>

#include <cstdint>
#include <initializer_list>
#include <string>
#include <utility>

namespace covey::model {

// From the tag and the permissions of each entry.
inline std::string AclOf(
    std::initializer_list<std::pair<char, uint32_t>> entries) {
  std::string bytes = {2, 0, 0, 0};
  for (const auto& [tag, permissions] : entries) {
    bytes += {tag, 0, static_cast<char>(permissions & 7), 0, 9, 0, 0, 0};
  }
  return bytes;
}

inline std::string MinimalAcl(uint32_t mode) {
  return AclOf({{ACL_USER_OBJ, mode >> 6},
                {ACL_GROUP_OBJ, mode >> 3},
                {ACL_OTHER, mode}});
}

// It also names a user, and so has a mask.
inline std::string ExtendedAcl(uint32_t mode) {
  return AclOf({{ACL_USER_OBJ, mode >> 6},
                {ACL_USER, 7},
                {ACL_GROUP_OBJ, 4},
                {ACL_MASK, mode >> 3},
                {ACL_OTHER, mode}});
}

}  // namespace covey::model
