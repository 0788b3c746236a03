// POSIX access control lists, as Linux stores them in extended attributes.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/status.h"

namespace covey::model {

constexpr char kAccessAcl[] = "system.posix_acl_access";
constexpr char kDefaultAcl[] = "system.posix_acl_default";

constexpr bool IsAclName(std::string_view name) {
  return name == kAccessAcl || name == kDefaultAcl;
}

class Acl {
 public:
  static StatusOr<Acl> Parse(std::string_view bytes);
  std::string Serialize() const;

  // Both are of the nine permission bits that the list implies.
  uint32_t mode() const;
  void SetMode(uint32_t mode);
  // Whether it says no more than mode() does.
  bool IsMinimal() const { return entries_.size() == 3; }

 private:
  struct Entry {
    uint16_t tag;
    uint16_t permissions;
    uint32_t id;
  };

  bool Has(uint16_t tag) const;
  // Where an entry's permissions are in a mode, or -1 if they are not.
  int ShiftOf(const Entry& entry) const;

  std::vector<Entry> entries_;
};

}  // namespace covey::model
