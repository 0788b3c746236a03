// What the commands that talk to a cluster have in common.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "absl/strings/str_format.h"
#include "base/log.h"
#include "cli/commands.h"
#include "cli/json.h"
#include "node/survey.h"

namespace covey::cli {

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

// Those that are not blank, whichever system's editor has saved them.
StatusOr<std::vector<std::string>> ReadLines(const std::string& path);

// Both run `work` on the target, and turn its result into an exit code.
int WithCluster(const Arguments& arguments,
                const std::function<Status(node::Remote&)>& work);
int WithSurvey(const Arguments& arguments,
               const std::function<Status(const node::Survey&)>& work);

// Parts of `covey status` that other commands show too.
Json NodesToJson(const node::Survey& survey);
void PrintNodes(const node::Survey& survey);
Json DevicesToJson(const node::Survey& survey);

}  // namespace covey::cli
