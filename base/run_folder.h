// Where a host keeps its sockets, locks and logs.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <string>

#include "absl/strings/ascii.h"

namespace covey {

// $COVEY_RUN_DIR, or else /run/covey, as an absolute path.
// Fixed at the first call, which comes before a daemon changes directory.
inline const std::filesystem::path& RunFolder() {
  static const std::filesystem::path kFolder = [] {
    const char* chosen = secure_getenv("COVEY_RUN_DIR");
    std::error_code ignored;
    return chosen == nullptr || *chosen == '\0'
               ? std::filesystem::path("/run/covey")
               : std::filesystem::absolute(chosen, ignored);
  }();
  return kFolder;
}

// For a name that comes from a disk, which must not be able to choose a path.
inline std::string AsFileName(std::string_view name, size_t most_bytes) {
  std::string file(name.substr(0, most_bytes));
  std::ranges::replace_if(
      file, [](char c) { return !absl::ascii_isalnum(c); }, '-');
  return file;
}

}  // namespace covey
