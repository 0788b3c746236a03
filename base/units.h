// Sizes as people write and read them.
#pragma once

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

// "512 B", "1.5 GiB".
std::string FormatSize(uint64_t bytes);

}  // namespace covey
