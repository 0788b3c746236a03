#pragma once

#include <map>

#include "mds/records.h"
#include "tokens/token_server.h"

namespace covey::mds {

// What the calls that change the store have done. A client that has had no
// reply makes its call again to the next server, which must not do it twice.
//
// Each change is added to `batch`, which must be that of the call's own change.
class CallResults {
 public:
  Status Load(Records& records);

  // Empty if that call has done nothing yet.
  proto::CallResult Find(tokens::ClientId client,
                         const proto::Call& call) const;
  // Also forgets those whose replies the client has had.
  void Put(tokens::ClientId client, const proto::Call& call,
           const proto::CallResult& result, Batch& batch);
  void RemoveClient(tokens::ClientId client, Batch& batch) {
    Forget(client, UINT64_MAX, batch);
  }

 private:
  void Forget(tokens::ClientId client, uint64_t before_call, Batch& batch);

  std::map<std::pair<tokens::ClientId, uint64_t>, proto::CallResult> results_;
};

}  // namespace covey::mds
