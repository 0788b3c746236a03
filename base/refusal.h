// Errors with formatted messages.
#pragma once

#include <cerrno>

#include "absl/strings/str_format.h"
#include "base/status.h"

namespace covey {

template <typename... Args>
Status Refusal(int error, const absl::FormatSpec<Args...>& format,
               const Args&... args) {
  return PosixError(error, absl::StrFormat(format, args...));
}

inline Status Invalid(std::string_view why) { return PosixError(EINVAL, why); }

template <typename First, typename... Rest>
Status Invalid(const absl::FormatSpec<First, Rest...>& format,
               const First& first, const Rest&... rest) {
  return Refusal<First, Rest...>(EINVAL, format, first, rest...);
}

}  // namespace covey
