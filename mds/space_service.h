#pragma once

#include <memory>

#include "mds/call_results.h"
#include "mds/journal.h"
#include "mds/ledger.h"
#include "mds/reaper.h"
#include "mds/session.h"
#include "mds/token_service.h"

namespace covey::mds {

// Decides how much space each client gets ahead of need, and takes it back when
// another runs short. Nothing is sent before it is durable.
class SpaceService {
 public:
  SpaceService(const Sessions& sessions, const Store& store, Ledger& ledger,
               Journal& journal, Reaper& reaper, const TokenService& tokens,
               CallResults& results)
      : sessions_(sessions),
        store_(store),
        ledger_(ledger),
        journal_(journal),
        reaper_(reaper),
        tokens_(tokens),
        results_(results) {}

  // ENOSPC only if the least that it asks for is not to be had from anyone.
  Task<StatusOr<proto::Reply>> GetSpace(std::shared_ptr<Session> session,
                                        proto::Call call);
  Task<StatusOr<proto::Reply>> GetCredit(std::shared_ptr<Session> session,
                                         proto::Call::GetCredit request);
  // Counts every change that has returned on any node that answers.
  Task<StatusOr<proto::Reply>> GetUsage();

  // A client has gone, or freed blocks are no longer held back.
  void OnSpaceReleased() { released_.NotifyAll(); }

 private:
  // What the store may yet need, for itself and for the credit that is out.
  uint64_t StoreBlocks() const;
  // And what is kept for extents, so that preallocated files can be written on
  // a filesystem that is full.
  uint64_t FloorBlocks() const;
  uint64_t SpareBlocks() const;
  Task<Status> EnsureSpare(const Session& session, uint64_t blocks);
  // Puts `question` to every client, and waits for what their answers free.
  // Returns the blocks that they hold but have not reserved.
  Task<StatusOr<uint64_t>> Collect(proto::Question question);

  const Sessions& sessions_;
  const Store& store_;
  Ledger& ledger_;
  Journal& journal_;
  Reaper& reaper_;
  const TokenService& tokens_;
  CallResults& results_;
  Signal released_;
};

}  // namespace covey::mds
