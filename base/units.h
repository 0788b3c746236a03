// Sizes and times as people write and read them.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "base/status.h"

namespace covey {

// "4096", "64k", "1.5G", "2GiB" or "2 GB", in either case. Units are powers of
// 1024.
StatusOr<uint64_t> ParseSize(std::string_view text);
// "10%" or "2.5%", from 0 to 100.
StatusOr<double> ParsePercent(std::string_view text);
// "500ms", "1.5s", "10min" (or "10m"), "2h" or "30d". It needs its unit.
StatusOr<std::chrono::nanoseconds> ParseTime(std::string_view text);

// "512 B", "1.5 GiB".
std::string FormatSize(uint64_t bytes);
// Whole milliseconds, in the largest unit that loses none: "1500ms", "3s".
std::string FormatTime(std::chrono::nanoseconds time);

// Nanoseconds since 1970, as "2026-01-31T12:00:00.000Z".
std::string FormatTimestamp(int64_t time_ns);

}  // namespace covey
