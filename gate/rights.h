#pragma once

#include <map>
#include <string>

#include "base/status.h"
#include "proto/grits.pb.h"

namespace covey::gate {

using grits::Access;
// By node or by host. One that is not listed has no access.
using Rights = std::map<std::string, Access>;

inline Access AccessIn(const Rights& rights, const std::string& name) {
  const auto it = rights.find(name);
  return it == rights.end() ? grits::NONE : it->second;
}

// NATALIE's form, "host1=rw:host2=ro". A host may be an IPv6 address.
StatusOr<Rights> ParseRights(std::string_view text);
std::string FormatRights(const Rights& rights);

}  // namespace covey::gate
