#pragma once

#include <toml++/toml.h>

#include <cerrno>
#include <set>
#include <string>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "base/refusal.h"
#include "base/status.h"

namespace covey::gate {

// Reads one TOML table. After an error it gives empty values, and the first
// error of all stays in `status`. Its destruction reports any key that nobody
// has asked for.
class ConfigTable {
 public:
  ConfigTable(const toml::table& table, Status& status)
      : table_(table), status_(status) {}
  ConfigTable(const ConfigTable&) = delete;
  ConfigTable& operator=(const ConfigTable&) = delete;
  ~ConfigTable() {
    for (const auto& [key, value] : table_) {
      if (asked_.contains(std::string(key))) continue;
      // A misspelt key explains a missing one.
      if (failed_here_) status_ = OkStatus();
      Fail(key, "is not a setting here");
      break;
    }
  }

  bool Has(std::string_view key) { return Find(key) != nullptr; }

  void Fail(std::string_view key, std::string_view why) {
    if (!status_.ok()) return;
    const toml::node* node = table_.get(key);
    failed_here_ = true;
    status_ = Invalid("line %d: %s %s",
                      (node != nullptr ? *node : table_).source().begin.line,
                      key, why);
  }

  std::string Text(std::string_view key) { return TextOf(key, Find(key)); }
  std::string TextOr(std::string_view key, const std::string& otherwise) {
    return Has(key) ? Text(key) : otherwise;
  }
  std::string Path(std::string_view key) {
    std::string path = Text(key);
    if (!path.starts_with('/')) Fail(key, "must be a whole path");
    return path;
  }
  // From 1 to 65535, as ports and ids are.
  int64_t Number(std::string_view key) { return NumberOf(key, Find(key)); }

  std::vector<std::string> Texts(std::string_view key) {
    std::vector<std::string> texts;
    for (const toml::node* node : List(key)) texts.push_back(TextOf(key, node));
    return texts;
  }
  std::vector<int64_t> Numbers(std::string_view key) {
    std::vector<int64_t> numbers;
    for (const toml::node* node : List(key)) {
      numbers.push_back(NumberOf(key, node));
    }
    return numbers;
  }

  // Calls `read(table)` for [key], or for each [[key]].
  void ForEach(std::string_view key, const auto& read) {
    if (!Has(key)) return;
    const toml::node* found = Find(key);
    for (const toml::node* node :
         found->is_table() ? std::vector{found} : List(key)) {
      if (!node->is_table()) return Fail(key, "must be a table");
      ConfigTable table(*node->as_table(), status_);
      read(table);
    }
  }

 private:
  const toml::node* Find(std::string_view key) {
    asked_.emplace(key);
    return table_.get(key);
  }

  std::vector<const toml::node*> List(std::string_view key) {
    std::vector<const toml::node*> nodes;
    if (const toml::node* list = Find(key);
        list != nullptr && list->is_array()) {
      for (const toml::node& node : *list->as_array()) nodes.push_back(&node);
    }
    if (nodes.empty()) Fail(key, "must be a list, in brackets, and not empty");
    return nodes;
  }

  std::string TextOf(std::string_view key, const toml::node* node) {
    std::string text =
        node == nullptr ? "" : node->value_exact<std::string>().value_or("");
    if (node == nullptr) Fail(key, "is missing");
    if (text.empty() || std::ranges::any_of(text, absl::ascii_iscntrl)) {
      Fail(key, "must be one line of text, in quotes");
    }
    return text;
  }

  int64_t NumberOf(std::string_view key, const toml::node* node) {
    const int64_t number =
        node == nullptr ? 0 : node->value_exact<int64_t>().value_or(0);
    if (number < 1 || number > UINT16_MAX) {
      Fail(key, "must be a number from 1 to 65535");
    }
    return number;
  }

  const toml::table& table_;
  Status& status_;
  std::set<std::string> asked_;
  bool failed_here_ = false;
};

}  // namespace covey::gate
