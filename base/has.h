#pragma once

#include <algorithm>

namespace covey {

// Whether `key` gives `value` for any element.
template <typename Key = std::identity>
bool Has(const auto& elements, const auto& value, Key key = {}) {
  return std::ranges::find(elements, value, key) != std::ranges::end(elements);
}

}  // namespace covey
