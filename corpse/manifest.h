// Manifests: a table of contents, and the parts that it lists.
#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "proto/recovery.pb.h"

namespace covey::corpse {

void AddPart(proto::Manifest& manifest, const proto::Election& election,
             const std::string& part);

// Adds those that are for the object of `election` to `parts`.
Status TakeParts(const proto::Manifest& manifest,
                 const proto::Election& election,
                 std::vector<std::string>& parts);

}  // namespace covey::corpse
