#include "cli/output.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"

namespace covey::cli {

void PrintTable(const Table& table) {
  std::vector<size_t> widths;
  for (const auto& row : table) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); i++)
      widths[i] = std::max(widths[i], row[i].size());
  }
  for (const auto& row : table) {
    std::string line;
    for (size_t i = 0; i < row.size(); i++) {
      line += row[i] + std::string(widths[i] - row[i].size() + 2, ' ');
    }
    absl::StripTrailingAsciiWhitespace(&line);
    Line("%s", line);
  }
}

std::string ListOf(const std::vector<std::string>& words,
                   const std::string& none) {
  return words.empty() ? none : absl::StrJoin(words, ", ");
}

void PrintWarnings(const std::vector<std::string>& warnings) {
  for (const std::string& warning : warnings) Line("Warning: %s", warning);
}

Status FlushOutput() {
  return std::cout.flush() ? OkStatus()
                           : PosixError(EIO, "cannot write to standard output");
}

int Fail(const Status& error, int exit_code) {
  std::cerr << "covey: " << Printable(MessageOf(error)) << '\n';
  return exit_code;
}

void Warn(const std::string& warning) {
  std::cerr << "covey: warning: " << Printable(warning) << '\n';
}

}  // namespace covey::cli
