#pragma once

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/status.h"

namespace covey::model {

// EUCLEAN, with what to do about it.
inline Status Damaged(std::string_view what, uint64_t id) {
  return PosixError(
      EUCLEAN,
      absl::StrCat("damaged metadata (", std::string(what), " ", id,
                   "): unmount everywhere and run covey fsck --repair"));
}

}  // namespace covey::model
