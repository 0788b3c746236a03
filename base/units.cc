#include "base/units.h"

#include <cerrno>
#include <charconv>
#include <cmath>
#include <optional>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"

namespace covey {
namespace {

constexpr std::string_view kPrefixes = "kmgtpe";

// Takes digits, with at most one point among them, from the start of `text`.
std::optional<long double> TakeNumber(std::string_view& text) {
  const std::string_view digits =
      text.substr(0, text.find_first_not_of("0123456789."));
  long double number = 0;
  const auto [end, error] =
      std::from_chars(digits.data(), digits.data() + digits.size(), number,
                      std::chars_format::fixed);
  if (error != std::errc() || end != digits.data() + digits.size()) return {};
  text.remove_prefix(digits.size());
  if (text.starts_with(' ')) text.remove_prefix(1);
  return number;
}

}  // namespace

StatusOr<uint64_t> ParseSize(std::string_view text) {
  std::string_view rest = text;
  const std::optional<long double> number = TakeNumber(rest);
  std::string unit = absl::AsciiStrToLower(std::string(rest));
  const size_t prefix = unit.empty() ? kPrefixes.npos : kPrefixes.find(unit[0]);
  const bool scaled = prefix != kPrefixes.npos;
  if (scaled) unit.erase(0, 1);
  if (number && (unit.empty() || unit == "b" || (scaled && unit == "ib"))) {
    const long double bytes =
        std::ldexp(*number, scaled ? 10 * static_cast<int>(prefix + 1) : 0);
    if (bytes <= INT64_MAX && (scaled || bytes == std::floor(bytes))) {
      return static_cast<uint64_t>(bytes);
    }
  }
  return PosixError(
      EINVAL, absl::StrFormat(
                  "'%s' is not a size: write 4096, 64k, 1.5G or 2GiB", text));
}

StatusOr<double> ParsePercent(std::string_view text) {
  std::string_view rest = text;
  const std::optional<long double> number = TakeNumber(rest);
  if (number && *number <= 100 && rest == "%") {
    return static_cast<double>(*number);
  }
  return PosixError(
      EINVAL, absl::StrFormat("'%s' is not a share: write 0%% to 100%%", text));
}

std::string FormatSize(uint64_t bytes) {
  if (bytes < 1024) return absl::StrFormat("%d B", bytes);
  auto scaled = static_cast<double>(bytes) / 1024;
  size_t prefix = 0;
  for (; scaled >= 1024; scaled /= 1024) prefix++;
  return absl::StrFormat("%.1f %ciB", scaled,
                         absl::ascii_toupper(kPrefixes[prefix]));
}

}  // namespace covey
