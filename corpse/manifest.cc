#include "corpse/manifest.h"

#include <cerrno>

namespace covey::corpse {

void AddPart(proto::Manifest& manifest, const proto::Election& election,
             const std::string& part) {
  proto::Manifest::Part& entry = *manifest.add_contents();
  entry.set_subsystem(election.subsystem());
  entry.set_object(election.object());
  entry.set_length_bytes(part.size());
  manifest.mutable_body()->append(part);
}

Status TakeParts(const proto::Manifest& manifest,
                 const proto::Election& election,
                 std::vector<std::string>& parts) {
  std::string_view rest = manifest.body();
  for (const proto::Manifest::Part& entry : manifest.contents()) {
    if (entry.length_bytes() > rest.size()) {
      return PosixError(EPROTO, "a manifest is shorter than its contents say");
    }
    if (entry.subsystem() == election.subsystem() &&
        entry.object() == election.object()) {
      parts.emplace_back(rest.substr(0, entry.length_bytes()));
    }
    rest.remove_prefix(entry.length_bytes());
  }
  return OkStatus();
}

}  // namespace covey::corpse
