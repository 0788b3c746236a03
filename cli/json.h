#pragma once

#include <iostream>
#include <nlohmann/json.hpp>

namespace covey::cli {

using Json = nlohmann::ordered_json;

// On one line. Bytes that are not UTF-8 become U+FFFD.
inline void Print(const Json& json) {
  std::cout << json.dump(-1, ' ', false, Json::error_handler_t::replace)
            << '\n';
}

}  // namespace covey::cli
