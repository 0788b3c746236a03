#include "mds/keys.h"

#include "base/bytes.h"

namespace covey::mds {
namespace {

constexpr size_t kNumberBytes = sizeof(uint64_t);

std::string With(std::string key, uint64_t number) {
  for (int shift = 56; shift >= 0; shift -= 8) {
    key += static_cast<char>(number >> shift);
  }
  return key;
}

bool TakeNumber(std::string_view& rest, uint64_t& number) {
  if (rest.size() < kNumberBytes) return false;
  number = BigAt(rest, 0, kNumberBytes);
  rest.remove_prefix(kNumberBytes);
  return true;
}

}  // namespace

std::string Key(Table table) { return {static_cast<char>(table)}; }

std::string Key(Table table, uint64_t id) { return With(Key(table), id); }

std::string Key(Table table, uint64_t id, uint64_t number) {
  return With(Key(table, id), number);
}

std::string Key(Table table, uint64_t id, std::string_view name) {
  return Key(table, id).append(name);
}

std::string KeyAfter(std::string prefix) {
  while (prefix.back() == '\xff') prefix.pop_back();
  prefix.back()++;
  return prefix;
}

std::optional<ParsedKey> ParseKey(std::string_view key) {
  if (key.empty()) return std::nullopt;
  ParsedKey parsed = {.table = static_cast<Table>(key[0])};
  key.remove_prefix(1);
  bool whole = false;
  switch (parsed.table) {
    case Table::kSuperblock:
      whole = key.empty();
      break;
    case Table::kInode:
    case Table::kOrphan:
    case Table::kFree:
    case Table::kBorrowed:
    case Table::kClient:
      whole = TakeNumber(key, parsed.id) && key.empty();
      break;
    case Table::kListing:
    case Table::kExtent:
    case Table::kGranted:
    case Table::kResult:
      whole = TakeNumber(key, parsed.id) && TakeNumber(key, parsed.number) &&
              key.empty();
      break;
    case Table::kName:
    case Table::kXattr:
      whole = TakeNumber(key, parsed.id);
      parsed.name = key;
      break;
  }
  return whole ? std::optional(parsed) : std::nullopt;
}

}  // namespace covey::mds
