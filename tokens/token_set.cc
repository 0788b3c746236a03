#include "tokens/token_set.h"

#include <ostream>

#include "absl/strings/str_cat.h"

namespace covey::tokens {

const char* NameOf(Token token) {
  constexpr std::array<const char*, kTokenCount> kNames = {
      "EXIST", "IOEXCL", "IO",   "PAGE_CLEAN", "PAGE_DIRTY", "NAME",
      "ATTR",  "TIMES",  "SIZE", "EXTENT",     "DMAPI"};
  return kNames.at(static_cast<size_t>(token));
}

const char* NameOf(Level level) {
  constexpr std::array kNames = {"none", "read", "shared-write", "write"};
  return kNames.at(static_cast<size_t>(level));
}

std::string TokenSet::ToString() const {
  std::string text;
  for (const Token token : kAllTokens) {
    if (!Has(token)) continue;
    absl::StrAppend(&text, text.empty() ? "" : " ", NameOf(token), ":",
                    NameOf((*this)[token]));
  }
  return text;
}

void PrintTo(TokenSet set, std::ostream* out) {
  *out << "{" << set.ToString() << "}";
}

}  // namespace covey::tokens
