// The names of filesystems' folders in an HSM's archive. A clone's is its
// original's, with "+" and more.
#pragma once

#include <string>

namespace covey::model {

inline std::string OriginalFolder(const std::string& folder) {
  return folder.substr(0, folder.find('+'));
}

// `parent` is the folder of what was copied, which may be a clone itself.
inline std::string CloneFolder(const std::string& parent,
                               const std::string& unique) {
  return OriginalFolder(parent) + "+" + unique;
}

}  // namespace covey::model
