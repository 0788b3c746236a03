// The process's log. Thread-safe.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "absl/strings/str_format.h"
#include "base/status.h"

namespace covey {

enum class LogLevel : uint8_t { kInfo, kWarning, kError, kOff };

// The log goes to standard error until this sends it to a rotating file.
Status LogToFile(const std::string& path, bool and_standard_error);
void SetLogLevel(LogLevel lowest);

// Writes one line, with control characters escaped.
void LogLine(LogLevel level, std::string_view line);

// `text` with control characters escaped, so that it stays one harmless line.
std::string Printable(std::string_view text);

template <typename... Args>
void LogInfo(const absl::FormatSpec<Args...>& format, const Args&... args) {
  LogLine(LogLevel::kInfo, absl::StrFormat(format, args...));
}
template <typename... Args>
void LogWarning(const absl::FormatSpec<Args...>& format, const Args&... args) {
  LogLine(LogLevel::kWarning, absl::StrFormat(format, args...));
}
template <typename... Args>
void LogError(const absl::FormatSpec<Args...>& format, const Args&... args) {
  LogLine(LogLevel::kError, absl::StrFormat(format, args...));
}

}  // namespace covey
