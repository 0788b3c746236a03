#include "mds/claim_table.h"

namespace covey::mds {
namespace {

// A client that is refused takes the token from all, which ends every claim.
constexpr size_t kMostClaimsInFile = 4096;

}  // namespace

Range ClaimTable::Claim(model::InodeId id, tokens::ClientId client,
                        Range wanted, uint64_t least_end) {
  auto& claims = files_[id];
  for (const auto& [other, blocks] : claims) {
    const Range next = blocks.Next(wanted.begin);
    if (other != client && !next.empty()) {
      wanted.end = std::min(wanted.end, next.begin);
    }
  }
  RangeSet& own = claims[client];
  if (wanted.end < least_end || own.pieces() >= kMostClaimsInFile) return {};
  own.Add(wanted);
  return wanted;
}

void ClaimTable::ClaimAll(model::InodeId id, tokens::ClientId client) {
  files_[id][client].Add(kEverything);
}

void ClaimTable::Prune(model::InodeId id, const tokens::TokenServer& server) {
  const auto file = files_.find(id);
  if (file == files_.end()) return;
  std::erase_if(file->second, [&](const auto& claim) {
    return server.HeldBy(claim.first)[tokens::Token::kExtent] !=
           tokens::Level::kSharedWrite;
  });
  if (file->second.empty()) files_.erase(file);
}

}  // namespace covey::mds
