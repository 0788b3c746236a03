#pragma once

#include <map>
#include <vector>

#include "base/future.h"
#include "mds/session.h"
#include "model/limits.h"

namespace covey::mds {

// Remembers whose kernels may still be using names in a directory, after they
// have returned its NAME token. Whoever changes such a name has it revoked.
class LeaseTable {
 public:
  LeaseTable(Runtime runtime, const Sessions& sessions)
      : executor_(runtime.executor),
        clock_(runtime.clock),
        sessions_(sessions),
        timer_(runtime.executor) {}

  // Replaces what `client` reported before.
  void Record(model::InodeId directory, ClientId client,
              const proto::NameLeases& leases);
  // Adds every other client's leases to a grant of NAME for writing.
  void Describe(ClientId changer, proto::Grant& grant) const;
  // Returns once no other client's kernel uses any of `names`.
  Task<> Revoke(ClientId changer, proto::Names names);

 private:
  struct Leases {
    Instant expiry;
    proto::NameLeases names;
  };
  using Table = std::map<std::pair<model::InodeId, ClientId>, Leases>;

  // Calls `visit(client, leases, time_left)` for each that has not run out,
  // and whose client has not gone.
  template <typename Visit>
  void ForOthers(model::InodeId directory, ClientId changer, Visit visit) const;
  void Prune();

  Executor& executor_;
  const Clock& clock_;
  const Sessions& sessions_;
  Table table_;
  Timer timer_;
};

}  // namespace covey::mds
