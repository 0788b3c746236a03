#include "tests/sim/token_conflicts.h"

#include <map>

#include "absl/strings/str_cat.h"

namespace covey::testing {
namespace {

struct Owner {
  tokens::TokenSet owned;
  bool alone;
};

bool Conflict(const Owner& a, const Owner& b, tokens::Token token) {
  return a.owned.Has(token) && b.owned.Has(token) &&
         (a.owned[token] != b.owned[token] ||
          a.owned[token] == tokens::Level::kWrite ||
          (token == mdc::kIoExcl && (a.alone || b.alone)));
}

}  // namespace

std::vector<std::string> TokenConflicts(std::span<mdc::Client* const> clients) {
  std::vector<std::string> conflicts;
  std::map<mdc::InodeId, std::vector<Owner>> owners;
  for (mdc::Client* client : clients) {
    if (!client->status().ok()) continue;
    for (const mdc::InodePtr& inode : client->cache().All()) {
      const Owner ours = {inode->owned(), inode->alone};
      for (const Owner& other : owners[inode->id]) {
        for (const tokens::Token token : tokens::kAllTokens) {
          if (!Conflict(ours, other, token)) continue;
          conflicts.push_back(absl::StrCat("two nodes own ", NameOf(token),
                                           " of inode ", inode->id));
        }
      }
      owners[inode->id].push_back(ours);
    }
  }
  return conflicts;
}

}  // namespace covey::testing
