#pragma once

#include <algorithm>
#include <string_view>

#include "absl/strings/ascii.h"

namespace covey {

// Letters, digits, '.', '_' and '-', starting with a letter or a digit.
inline bool IsPlainName(std::string_view name, size_t most_bytes) {
  return !name.empty() && name.size() <= most_bytes &&
         absl::ascii_isalnum(name.front()) &&
         std::ranges::all_of(name, [](char c) {
           return absl::ascii_isalnum(c) || c == '.' || c == '_' || c == '-';
         });
}

}  // namespace covey
