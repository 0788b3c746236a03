#pragma once

#include <set>

#include "mds/journal.h"
#include "mds/ledger.h"
#include "mds/records.h"

namespace covey::mds {

// Deletes inodes that have neither a name nor a user, a little at a time.
class Reaper {
 public:
  Reaper(Executor& executor, Records& records, Ledger& ledger, Journal& journal)
      : executor_(executor),
        records_(records),
        ledger_(ledger),
        journal_(journal),
        scope_(executor) {}

  // Requires: no client has a token for it, or will be given one.
  void Add(InodeId orphan);

  bool Has(InodeId id) const { return orphans_.contains(id); }

  // Waits for those that have been added so far.
  Task<> Drain();

 private:
  Task<> Work();
  // Returns whether the inode is gone.
  StatusOr<bool> Step(InodeId id);

  Executor& executor_;
  Records& records_;
  Ledger& ledger_;
  Journal& journal_;
  std::set<InodeId> orphans_;
  Signal progress_;
  Scope scope_;
};

}  // namespace covey::mds
