#pragma once

#include <map>

#include "base/range_set.h"
#include "model/limits.h"
#include "tokens/token_server.h"

namespace covey::mds {

// Divides a file among the clients that have EXTENT for shared writing. Each
// maps blocks only where it has a claim, so their changes commute. A claim ends
// when its client returns the token, and by then those changes are durable.
class ClaimTable {
 public:
  // Claims `wanted`, up to the first block that another client has. The result
  // is empty if that would end before `least_end`.
  Range Claim(model::InodeId id, tokens::ClientId client, Range wanted,
              uint64_t least_end);
  // For a client that had claims from an earlier server. They could be
  // anywhere.
  void ClaimAll(model::InodeId id, tokens::ClientId client);
  // Ends the claims of those that no longer have the token from `server`.
  void Prune(model::InodeId id, const tokens::TokenServer& server);

 private:
  std::map<model::InodeId, std::map<tokens::ClientId, RangeSet>> files_;
};

}  // namespace covey::mds
