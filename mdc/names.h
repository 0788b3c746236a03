#pragma once

#include <map>
#include <string>
#include <vector>

#include "mdc/inode_cache.h"
#include "mdc/space.h"

namespace covey::mdc {

// Reads and changes directories. A change is made in the cache, under write
// tokens, and returns without waiting for the server.
//
// A Cancellation may be null. If it ends a wait the call
// gives EINTR and has changed nothing.
class Names {
 public:
  struct NewInode {
    uint32_t mode = 0;  // With its type, and before the umask.
    uint32_t umask = 0;
    uint32_t uid = 0;
    uint32_t gid = 0;
    uint64_t device = 0;
    std::string target;
  };

  struct Listing {
    std::vector<NamedEntry> entries;  // Empty at the end.
    InodeId parent = 0;
    // Entries from this cookie on have been added since.
    uint64_t next_cookie = 0;
  };

  Names(const Clock& clock, ServerLink& link, OperationLog& log, Space& space,
        Metadata& metadata, Writeback& writeback, DataDisk& disk,
        InodeCache& cache)
      : clock_(clock),
        link_(link),
        log_(log),
        space_(space),
        metadata_(metadata),
        writeback_(writeback),
        disk_(disk),
        cache_(cache) {}

  // Null if the name is absent. Otherwise the client owns the attributes of the
  // inode, until the task next suspends.
  Task<StatusOr<InodePtr>> Lookup(InodeId directory, std::string name,
                                  Cancellation* cancellation = nullptr);
  // Whether `name` is known, now, to stand for `inode`, or for nothing if that
  // is 0. No other client can change that before this one has returned NAME.
  bool IsCurrent(InodeId directory, std::string_view name, InodeId inode) const;
  // Up to `most` entries from cookie `begin` on, in order. `with_attributes`
  // also gets the entries' attributes where that recalls nothing.
  Task<StatusOr<Listing>> List(InodeId directory, uint64_t begin, size_t most,
                               bool with_attributes,
                               Cancellation* cancellation = nullptr);

  // Both hold the inode's attributes.
  Task<StatusOr<Held>> Create(InodeId directory, std::string name,
                              NewInode inode,
                              Cancellation* cancellation = nullptr);
  Task<StatusOr<Held>> Link(proto::Link link,
                            Cancellation* cancellation = nullptr);
  Task<Status> Remove(proto::Remove remove,
                      Cancellation* cancellation = nullptr);
  // Returns the directories that have a new parent, for AnnounceMove.
  Task<StatusOr<std::vector<proto::Link>>> Rename(
      proto::Rename rename, Cancellation* cancellation = nullptr);
  Task<> AnnounceMove(proto::Link move);

 private:
  struct Name {
    InodeId directory = 0;
    std::string name;
    model::Entry entry = {};  // Filled in by Seize.
  };
  using Needs = std::map<InodeId, TokenSet>;
  using Holds = std::map<InodeId, Held>;

  // Holds the directories of `names` for changing them, and whatever
  // `add_needs` asks for on seeing what they stand for. No other kernel is
  // using the names by then.
  Task<StatusOr<Holds>> Seize(std::vector<Name>& names,
                              absl::FunctionRef<void(Needs&)> add_needs,
                              Cancellation* cancellation);
  Task<Status> RevokeLeases(CachedInode& directory, const std::string& name);
  // A file that takes another's place must be whole after a crash.
  Task<Status> MakeWhole(CachedInode& inode);
  Status Perform(proto::Operation operation, const Holds& holds,
                 bool after_data = false);

  const Clock& clock_;
  ServerLink& link_;
  OperationLog& log_;
  Space& space_;
  Metadata& metadata_;
  Writeback& writeback_;
  DataDisk& disk_;
  InodeCache& cache_;
};

}  // namespace covey::mdc
