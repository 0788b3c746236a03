// Files that are read and written whole. Every call blocks, and errors name the
// path.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/status.h"

namespace covey {

// EFBIG if it has more than 1 MiB.
StatusOr<std::string> ReadSmallFile(const std::string& path);

// After a crash the file is either as it was or has all of `contents`, and the
// latter once this has returned. Requires: nobody else replaces it meanwhile.
Status ReplaceSmallFile(const std::string& path, std::string_view contents,
                        mode_t mode = 0600);

// Its lines that are not blank, whichever system's editor has saved them.
StatusOr<std::vector<std::string>> ReadLines(const std::string& path);

}  // namespace covey
