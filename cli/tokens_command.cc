// covey tokens.
#include "absl/strings/str_cat.h"
#include "cli/report.h"
#include "tokens/token_set.h"

namespace covey::cli {
namespace {

using Claims = google::protobuf::RepeatedPtrField<proto::Description::Claim>;
using tokens::TokenSet;

Json ToJson(const Claims& claims) {
  Json rows = Json::array();
  for (const auto& claim : claims) {
    const TokenSet set = TokenSet::FromBits(claim.tokens());
    Json levels = Json::object();
    for (const tokens::Token token : tokens::kAllTokens) {
      if (set.Has(token)) levels[NameOf(token)] = NameOf(set[token]);
    }
    rows.push_back({{"node", claim.node()}, {"tokens", levels}});
  }
  return rows;
}

const char* KindOf(const proto::FileLock& lock) {
  return lock.flock() ? "flock" : "fcntl";
}

const char* TypeOf(const proto::FileLock& lock) {
  return lock.type() == proto::FileLock::WRITE ? "write" : "read";
}

void PrintJson(const node::FileClaims& file) {
  Json locks = Json::array();
  for (const auto& row : file.description.locks()) {
    const proto::FileLock& lock = row.lock();
    locks.push_back(
        {{"node", row.node()},
         {"kind", KindOf(lock)},
         {"type", TypeOf(lock)},
         {"start", lock.begin()},
         {"end", lock.end() == UINT64_MAX ? Json() : Json(lock.end())},
         {"pid", lock.pid()},
         {"waiting", row.waiting()}});
  }
  Print({{"inode", file.inode},
         {"holders", ToJson(file.description.holders())},
         {"waiters", ToJson(file.description.waiters())},
         {"locks", locks}});
}

void PrintText(const node::FileClaims& file) {
  Line("Inode %d", file.inode);
  const auto print = [](const Claims& claims, const char* verb) {
    for (const auto& claim : claims) {
      Line("%-16s %-9s %s", claim.node(), verb,
           TokenSet::FromBits(claim.tokens()).ToString());
    }
  };
  print(file.description.holders(), "holds");
  print(file.description.waiters(), "waits for");
  for (const auto& row : file.description.locks()) {
    const proto::FileLock& lock = row.lock();
    Line("%-16s %-9s %s %s lock, bytes %d to %s, pid %d", row.node(),
         row.waiting() ? "waits for" : "holds", KindOf(lock), TypeOf(lock),
         lock.begin(),
         lock.end() == UINT64_MAX ? "the end" : absl::StrCat(lock.end() - 1),
         lock.pid());
  }
}

}  // namespace

int ShowTokens(const Arguments& arguments) {
  const StatusOr<node::FileClaims> file = node::DescribeFile(arguments.target);
  if (!file.ok()) return Fail(file.status());
  if (arguments.json) {
    PrintJson(*file);
  } else {
    PrintText(*file);
  }
  return kSuccess;
}

}  // namespace covey::cli
