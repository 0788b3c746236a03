#include "base/units.h"

#include <charconv>
#include <cmath>
#include <optional>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "absl/time/time.h"
#include "base/refusal.h"

namespace covey {
namespace {

constexpr std::string_view kPrefixes = "kmgtpe";

struct TimeUnit {
  std::string_view name;
  std::chrono::nanoseconds length;
};
constexpr TimeUnit kTimeUnits[] = {
    {"d", std::chrono::days(1)},      {"h", std::chrono::hours(1)},
    {"min", std::chrono::minutes(1)}, {"m", std::chrono::minutes(1)},
    {"s", std::chrono::seconds(1)},   {"ms", std::chrono::milliseconds(1)}};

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
  return Invalid("'%s' is not a size: write 4096, 64k, 1.5G or 2GiB", text);
}

StatusOr<double> ParsePercent(std::string_view text) {
  std::string_view rest = text;
  const std::optional<long double> number = TakeNumber(rest);
  if (number && *number <= 100 && rest == "%") {
    return static_cast<double>(*number);
  }
  return Invalid("'%s' is not a share: write 0%% to 100%%", text);
}

StatusOr<std::chrono::nanoseconds> ParseTime(std::string_view text) {
  std::string_view rest = text;
  const std::optional<long double> number = TakeNumber(rest);
  for (const auto& [name, length] : kTimeUnits) {
    if (!number || rest != name) continue;
    const long double ns = std::round(*number * length.count());
    if (ns < INT64_MAX)
      return std::chrono::nanoseconds(static_cast<int64_t>(ns));
  }
  return Invalid("'%s' is not a time: write 500ms, 3s, 10min, 2h or 30d", text);
}

std::string FormatTime(std::chrono::nanoseconds time) {
  const auto whole = std::chrono::floor<std::chrono::milliseconds>(time);
  for (const auto& [name, length] : kTimeUnits) {
    if (whole >= length && (whole % length).count() == 0) {
      return absl::StrFormat("%d%s", whole / length, name);
    }
  }
  return absl::StrFormat("%dms", whole.count());
}

std::string FormatSize(uint64_t bytes) {
  if (bytes < 1024) return absl::StrFormat("%d B", bytes);
  auto scaled = static_cast<double>(bytes) / 1024;
  size_t prefix = 0;
  for (; scaled >= 1024; scaled /= 1024) prefix++;
  return absl::StrFormat("%.1f %ciB", scaled,
                         absl::ascii_toupper(kPrefixes[prefix]));
}

std::string FormatTimestamp(int64_t time_ns) {
  return absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::FromUnixNanos(time_ns),
                          absl::UTCTimeZone());
}

}  // namespace covey
