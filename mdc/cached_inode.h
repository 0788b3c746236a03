#pragma once

#include <sys/stat.h>

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "base/shared_mutex.h"
#include "mdc/directory_cache.h"
#include "mdc/extent_map.h"
#include "mdc/page_cache.h"
#include "model/inode.h"
#include "model/residence.h"
#include "tokens/token_client.h"

namespace covey::mdc {

using model::InodeId;
using tokens::kAttributeTokens;
using tokens::TokenSet;
using enum tokens::Token;

// To change an inode's attributes or its links.
constexpr TokenSet kChangeInode = tokens::Write(kAttr, kTimes);

// A file has dirty data only while the client owns all of these.
constexpr TokenSet kDirtyTokens = tokens::kDataTokens | tokens::kMapTokens;

struct DirectoryState {
  DirectoryCache names;
  ForeignLeases foreign_leases;
};

struct FileState {
  // Under EXTENT for shared writing, it knows just what the client has claimed.
  ExtentMap extents;
  uint64_t last_forgotten = 0;  // The last change before that was shrunk.
  PageCache pages;
  // Dirty blocks over holes. Each has a reservation, until it is being written.
  RangeSet delayed;
  uint64_t dirty_end_bytes = 0;  // The size, if dirty data makes it larger.
  // Changes take it alone; reads and direct writes share it.
  SharedMutex mutex;

  // For Writeback.
  uint64_t rounds_wanted = 0;
  uint64_t rounds_begun = 0;
  uint64_t rounds_ended = 0;
  uint64_t accepted_bytes = 0;  // Since the last round began.
  // The last operation that hid data in blocks which the file kept.
  uint64_t last_shrink = 0;
  uint64_t last_write = 0;  // As DataDisk::written.
  uint64_t failures = 0;
  uint64_t revocations = 0;  // Failures that came of the node being fenced.
  Signal round_ended;

  // For DirectWriter.
  bool filling = false;  // The next write will probably be into a hole.
  RangeSet being_filled;
  Signal fill_ended;

  uint64_t direct_writes_begun = 0;
  uint64_t direct_writes_ended = 0;
  uint64_t next_read_bytes = 0;  // Where a sequential reader would go on.
};

// Everything that a client has of one inode. Each part is good only while the
// client owns the token that protects it.
class CachedInode final : public tokens::TokenClient {
 public:
  // Carries out the decisions of the TokenClient.
  class Owner {
   public:
    virtual ~Owner() = default;
    virtual void SendRequest(CachedInode&, TokenSet needs, TokenSet wants) = 0;
    virtual void BeginReturn(CachedInode&, TokenSet keep) = 0;
  };

  CachedInode(InodeId inode, Owner& owner) : id(inode), owner_(&owner) {}

  using TokenClient::Advance;
  using TokenClient::FinishReturn;
  // For holds that outlive the owner.
  void Disown() { owner_ = nullptr; }
  std::shared_ptr<CachedInode> shared() {
    return std::static_pointer_cast<CachedInode>(shared_from_this());
  }

  // Takes what `grant` brings for the tokens that are new.
  void Adopt(const proto::Grant& grant, Instant now);
  // Discards what the tokens that are gone protected.
  void DiscardUnprotected();
  // After a failure, when it owns no token: forgets all that it was told.
  void Restart();
  // Discards what can be fetched again, if no operation is relying on it.
  void Shrink();
  // An estimate of the memory that it takes, apart from dirty data.
  uint64_t bytes() const;

  uint64_t size_bytes() const;
  // Requires: kAttributeTokens are owned.
  struct stat Stat() const;
  // Requires: `xattrs` are loaded.
  std::optional<std::string> FindXattr(std::string_view name) const;
  bool dirty() const { return file_ && !file_->pages.dirty().empty(); }
  bool being_written() const {
    return file_ && file_->rounds_begun != file_->rounds_ended;
  }

  void NoteName(InodeId parent, std::string_view name) {
    last_directory = parent;
    last_name = name;
  }

  DirectoryState& directory();
  FileState& file();

  const InodeId id;
  proto::Inode record;  // Empty until the first grant.
  std::optional<std::map<std::string, std::string, std::less<>>> xattrs;

  // Times in `record` that are not in the log yet.
  bool atime_pending = false;
  bool mtime_pending = false;
  // The numbers of its last operation, and of the last but for timestamps.
  uint64_t last_operation = 0;
  uint64_t last_change = 0;

  // Where it was last seen, which no token protects. For naming it in a loss.
  InodeId last_directory = 0;
  std::string last_name;

  bool alone = false;  // No other client has IOEXCL.
  uint32_t opens = 0;

  // For InodeCache.
  Status refusal;
  uint64_t charged_bytes = 0;
  std::list<CachedInode*>::iterator place;

 private:
  void SendRequest(TokenSet needs, TokenSet wants) override;
  void BeginReturn(TokenSet keep) override;

  Owner* owner_;
  std::unique_ptr<DirectoryState> directory_;
  std::unique_ptr<FileState> file_;
};

using InodePtr = std::shared_ptr<CachedInode>;

// An inode, and a hold on some of its tokens.
struct Held {
  InodePtr inode;
  tokens::Hold hold;

  CachedInode* operator->() const { return inode.get(); }
  CachedInode& operator*() const { return *inode; }
};

}  // namespace covey::mdc
