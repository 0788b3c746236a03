#pragma once

#include <span>
#include <string>
#include <vector>

#include "mdc/cached_inode.h"
#include "mdc/operation_log.h"
#include "mdc/server_link.h"

namespace covey::mdc {

// Moves metadata between the cache and the server: it fetches what is missing,
// and applies changes here before it logs them.
//
// Every call requires that the client owns the tokens concerned, and goes on
// owning them until the call ends.
class Metadata {
 public:
  Metadata(const Clock& clock, ServerLink& link, OperationLog& log)
      : clock_(clock), link_(link), log_(log) {}

  // An absent name gives inode 0.
  Task<StatusOr<model::Entry>> LoadEntry(CachedInode& directory,
                                         const std::string& name);
  // Loads a part of the listing from cookie `begin` on.
  Task<Status> LoadListing(CachedInode& directory, uint64_t begin,
                           bool offer_tokens);
  Task<Status> LoadXattrs(CachedInode& inode);
  Task<Status> LoadExtents(CachedInode& inode, Range blocks);
  // The same under EXTENT for shared writing. Returns false if another client
  // has claimed some of the blocks.
  Task<StatusOr<bool>> ClaimExtents(CachedInode& inode, Range blocks);
  // Whether directory `inner` is `outer` or lies below it.
  Task<StatusOr<bool>> Contains(InodeId outer, InodeId inner);

  // Applies `operation` to `inodes`, which are all that it touches, and logs
  // it. Requires: everything that it reads is loaded.
  Status Perform(proto::Operation operation,
                 std::span<CachedInode* const> inodes, bool after_data = false);
  Status Perform(proto::Operation operation, CachedInode& inode,
                 bool after_data = false);
  // Logs the timestamps that reads and writes have set.
  void LogTimes(CachedInode& inode);

  proto::Time Now() const { return model::TimeOf(clock_.WallTime()); }

 private:
  // Calls the server once it has heard of every change to `inode`.
  Task<StatusOr<proto::Reply>> Fetch(const CachedInode& inode,
                                     proto::Call call);

  const Clock& clock_;
  ServerLink& link_;
  OperationLog& log_;
};

}  // namespace covey::mdc
