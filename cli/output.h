// How commands print their results and their errors.
#pragma once

#include <iostream>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/status.h"

namespace covey::cli {

constexpr int kSuccess = 0;
constexpr int kFailure = 1;
constexpr int kWrongUsage = 2;

using Json = nlohmann::ordered_json;

// On one line. Bytes that are not UTF-8 become U+FFFD.
inline void Print(const Json& json) {
  std::cout << json.dump(-1, ' ', false, Json::error_handler_t::replace)
            << '\n';
}

// Prints a line, in which what others have named is made harmless.
template <typename... Args>
void Line(const absl::FormatSpec<Args...>& format, const Args&... args) {
  std::cout << Printable(absl::StrFormat(format, args...)) << '\n';
}

// Prints rows in columns that are as wide as they need to be.
using Table = std::vector<std::vector<std::string>>;
void PrintTable(const Table& table);

// With commas between them, or `none`.
std::string ListOf(const std::vector<std::string>& words,
                   const std::string& none);

inline Json OrNull(const std::optional<std::string>& text) {
  return text ? Json(*text) : Json();
}

void PrintWarnings(const std::vector<std::string>& warnings);

// Fails if anything that was printed has been lost.
Status FlushOutput();

// Prints one line on standard error, and returns `exit_code`.
int Fail(const Status& error, int exit_code = kFailure);
inline int ExitCodeOf(const Status& status) {
  return status.ok() ? kSuccess : Fail(status);
}
void Warn(const std::string& warning);

}  // namespace covey::cli
