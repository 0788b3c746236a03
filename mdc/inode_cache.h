#pragma once

#include <list>
#include <map>
#include <set>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/types/span.h"
#include "base/cancellation.h"
#include "mdc/cached_inode.h"
#include "mdc/contention.h"
#include "mdc/metadata.h"
#include "mdc/upper_cache.h"
#include "mdc/writeback.h"

namespace covey::mdc {

// The inodes that a client has tokens for. It gets tokens, gives them back when
// they are recalled or memory is short, and keeps what they protect in step.
class InodeCache final : private CachedInode::Owner {
 public:
  // How long a file that has lost its name stays, for an open that is under
  // way.
  static constexpr Duration kOrphanGrace = 250ms;

  InodeCache(Runtime runtime, ServerLink& link, OperationLog& log,
             Metadata& metadata, Writeback& writeback, UpperCache& upper,
             uint64_t limit_bytes);
  ~InodeCache() override;

  // Holds `needs` and EXIST. ESTALE if there is no such inode, and EINTR if
  // `cancellation` ends the wait.
  Task<StatusOr<Held>> Acquire(InodeId id, TokenSet needs, TokenSet wants = {},
                               Cancellation* cancellation = nullptr);
  // In the order of their numbers, which rules out deadlock.
  Task<StatusOr<std::map<InodeId, Held>>> AcquireAll(
      std::map<InodeId, TokenSet> needs, Cancellation* cancellation);
  // Widens `holds` to `needs`, if that takes no waiting.
  bool TryAcquireMore(const std::map<InodeId, TokenSet>& needs,
                      std::map<InodeId, Held>& holds);
  // Null unless the client owns `tokens`, if only until a recall is answered.
  InodePtr Peek(InodeId id, TokenSet tokens) const;

  // An inode for an operation that creates it. It is not in the cache until it
  // is passed to Insert.
  InodePtr MakeInode(InodeId id);
  Held Insert(const InodePtr& inode);
  // Gives up some tokens to go with a request. Returns which.
  static TokenSet Lend(CachedInode& inode, TokenSet tokens);

  // An inode that is open stays, even if it loses its last name.
  Task<StatusOr<InodePtr>> Open(InodeId id);
  void Close(CachedInode& inode);
  // The upper cache no longer refers to the inode.
  void OnForgotten(InodeId id) { ReleaseIfUnused(id, false); }
  // Returns once every unused inode without a name has been given up.
  Task<> ReleaseOrphans();
  // Lets others read the attributes of those inodes that are not being changed.
  Task<> ShareAttributes(absl::Span<const InodeId> ids);

  void OnGrant(const proto::Grant& grant);
  void OnRecall(const proto::Recall& recall);
  void OnRecallIfUnused(InodeId id);
  void OnCompany(InodeId id);
  void OnRefusal(const proto::Refusal& refusal);
  // Ends every wait, and has the upper cache drop everything.
  void OnFailure();
  // After a failure: returns once no token is in use, and nothing is dirty.
  Task<> WaitUntilEmpty();
  // Then, with the link restarted: claims the open files again.
  void Restart();
  // Adds the tokens, and makes every request again that has had no answer.
  void Describe(proto::ClientManifest& manifest);
  std::vector<InodePtr> All() const;

  uint64_t recalls() const { return recalls_; }
  uint64_t requests() const { return requests_; }
  size_t size() const { return inodes_.size(); }
  std::vector<Contention::Score> MostContended(size_t count) {
    return contention_.Top(count, runtime_.clock.Now());
  }
  // Where it was last seen, or empty unless every user could have seen it
  // there.
  std::string PublicPathOf(InodeId id) const;

 private:
  void SendRequest(CachedInode& inode, TokenSet needs, TokenSet wants) override;
  void BeginReturn(CachedInode& inode, TokenSet keep) override;
  Task<> Return(InodePtr inode, TokenSet keep);
  void Recall(CachedInode& inode, TokenSet keep);
  void ReleaseIfUnused(InodeId id, bool grace_is_over);
  Task<> ReleaseAfterGrace(InodeId id);

  InodePtr Find(InodeId id) const;
  InodePtr FindOrAdd(InodeId id);
  void Add(const InodePtr& inode);
  void RemoveIfEmpty(CachedInode& inode);
  void Charge(CachedInode& inode, uint64_t bytes);
  void MarkUsed(CachedInode& inode);
  void Trim();

  const Runtime runtime_;
  ServerLink& link_;
  OperationLog& log_;
  Metadata& metadata_;
  Writeback& writeback_;
  UpperCache& upper_;
  const uint64_t limit_bytes_;

  absl::flat_hash_map<InodeId, InodePtr> inodes_;
  std::list<CachedInode*> by_use_;  // The least recently used comes first.
  uint64_t used_bytes_ = 0;
  std::set<InodeId> orphans_;
  std::set<InodeId> wanted_;  // Somebody waits for their return to end.
  uint64_t recalls_ = 0;
  uint64_t requests_ = 0;
  Contention contention_;
  Signal returned_;
  Scope scope_;
};

}  // namespace covey::mdc
