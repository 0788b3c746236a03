#include "mdc/inode_cache.h"

#include <cerrno>
#include <climits>

#include "model/error.h"

namespace covey::mdc {
namespace {

using tokens::Lane;

constexpr int kEvictionsPerCall = 8;

}  // namespace

InodeCache::InodeCache(Runtime runtime, ServerLink& link, OperationLog& log,
                       Metadata& metadata, Writeback& writeback,
                       UpperCache& upper, uint64_t limit_bytes)
    : runtime_(runtime),
      link_(link),
      log_(log),
      metadata_(metadata),
      writeback_(writeback),
      upper_(upper),
      limit_bytes_(limit_bytes),
      scope_(runtime.executor) {}

InodeCache::~InodeCache() {
  for (CachedInode* inode : by_use_) inode->Disown();
}

Task<StatusOr<Held>> InodeCache::Acquire(InodeId id, TokenSet needs,
                                         TokenSet wants,
                                         Cancellation* cancellation) {
  needs = needs | tokens::Read(kExist);
  Trim();
  while (true) {
    if (!link_.leased()) {
      CO_RETURN_IF_ERROR(co_await link_.WaitForLease(cancellation));
    }
    CO_RETURN_IF_ERROR(link_.status());
    InodePtr inode = FindOrAdd(id);
    // One that is always in use never comes up for eviction.
    if (inode->bytes() > limit_bytes_ / 2) inode->Shrink();
    MarkUsed(*inode);
    if (auto hold = inode->TryHold(needs)) {
      co_return Held{std::move(inode), *std::move(hold)};
    }
    if (Cancellation::IsCancelled(cancellation)) {
      RemoveIfEmpty(*inode);
      co_return PosixError(EINTR);
    }
    if (inode->kept() != inode->owned()) {
      wanted_.insert(id);
      log_.Hurry(inode->last_change);
    }
    inode->refusal = OkStatus();
    const Cancellation::Watch watch(cancellation,
                                    [&inode] { inode->Interrupt(); });
    tokens::Hold hold = co_await inode->WaitToHold(needs, wants);
    CO_RETURN_IF_ERROR(link_.status());
    if (hold.tokens() == needs) co_return Held{inode, std::move(hold)};
    // The wait was interrupted, perhaps for the sake of another waiter.
    CO_RETURN_IF_ERROR(inode->refusal);
  }
}

Task<StatusOr<std::map<InodeId, Held>>> InodeCache::AcquireAll(
    std::map<InodeId, TokenSet> needs, Cancellation* cancellation) {
  std::map<InodeId, Held> held;
  for (const auto& [id, tokens] : needs) {
    CO_ASSIGN_OR_RETURN(held[id],
                        co_await Acquire(id, tokens, {}, cancellation));
  }
  co_return held;
}

bool InodeCache::TryAcquireMore(const std::map<InodeId, TokenSet>& needs,
                                std::map<InodeId, Held>& holds) {
  for (const auto& [id, tokens] : needs) {
    Held& held = holds[id];
    if (held.inode && held.hold.tokens().Covers(tokens)) continue;
    held.inode = Find(id);
    if (!held.inode) return false;
    auto hold = held->TryHold(tokens | tokens::Read(kExist));
    if (!hold) return false;
    held.hold = *std::move(hold);
  }
  return true;
}

InodePtr InodeCache::Peek(InodeId id, TokenSet tokens) const {
  InodePtr inode = Find(id);
  return inode && link_.status().ok() && inode->owned().Covers(tokens)
             ? inode
             : nullptr;
}

InodePtr InodeCache::MakeInode(InodeId id) {
  return std::make_shared<CachedInode>(id, static_cast<Owner&>(*this));
}

Held InodeCache::Insert(const InodePtr& inode) {
  // Somebody may have guessed its number, and is about to be refused.
  if (const InodePtr guess = Find(inode->id)) {
    guess->Interrupt();
    guess->Disown();
    Charge(*guess, 0);
    by_use_.erase(guess->place);
  }
  Add(inode);
  inode->alone = true;
  inode->OnGrant(tokens::kCreatorTokens, std::nullopt);
  MarkUsed(*inode);
  return {inode,
          inode->TryHold(kAttributeTokens | tokens::Read(kExist)).value()};
}

TokenSet InodeCache::Lend(CachedInode& inode, TokenSet tokens) {
  const TokenSet lent = inode.Lend(tokens);
  inode.DiscardUnprotected();
  return lent;
}

Task<StatusOr<InodePtr>> InodeCache::Open(InodeId id) {
  // Counted first, so that it is not given up while we wait.
  InodePtr inode = FindOrAdd(id);
  inode->opens++;
  const StatusOr<Held> held = co_await Acquire(id, {});
  if (held.ok() && held->inode == inode) {
    // It may have been on its way out, waiting for the upper cache.
    inode->OnGrant(tokens::Read(kExist), std::nullopt);
    co_return inode;
  }
  Close(*inode);
  co_return held.ok() ? PosixError(ESTALE) : held.status();
}

void InodeCache::Close(CachedInode& inode) {
  if (--inode.opens == 0 && !inode.owned().empty()) {
    inode.file().pages.DropClean();
    MarkUsed(inode);
  }
  ReleaseIfUnused(inode.id, false);
  if (inode.opens == 0 && orphans_.contains(inode.id)) {
    scope_.Spawn(ReleaseAfterGrace(inode.id));
  }
  RemoveIfEmpty(inode);
}

Task<> InodeCache::ReleaseOrphans() {
  const std::set<InodeId> orphans = orphans_;
  for (const InodeId id : orphans) ReleaseIfUnused(id, true);
  log_.Hurry(log_.last());
  for (const InodeId id : orphans) {
    for (const InodePtr inode = Find(id); inode && inode->opens == 0;) {
      ReleaseIfUnused(id, true);  // Again, as a grant calls that off.
      if (inode->kept() == inode->owned()) break;
      wanted_.insert(id);
      log_.Hurry(inode->last_change);
      co_await returned_.Wait();
    }
  }
}

Task<> InodeCache::ShareAttributes(absl::Span<const InodeId> ids) {
  std::vector<InodePtr> idle;
  for (const InodeId id : ids) {
    const InodePtr inode = Find(id);
    if (inode && inode->opens == 0 && !inode->dirty() && !inode->waiting() &&
        inode->last_change <= log_.durable()) {
      Recall(*idle.emplace_back(inode), kAttributeTokens.LeavesOthers());
    }
  }
  for (const InodePtr& inode : idle) {
    while (inode->returning()) co_await returned_.Wait();
  }
}

void InodeCache::OnGrant(const proto::Grant& grant) {
  std::optional<Lane> lane;
  if (grant.answers() != proto::Grant::NOTHING) {
    lane = grant.answers() == proto::Grant::DATA_LANE ? Lane::kData
                                                      : Lane::kMetadata;
  }
  const InodePtr inode = FindOrAdd(grant.inode());
  inode->Adopt(grant, runtime_.clock.Now());
  MarkUsed(*inode);
  inode->OnGrant(TokenSet::FromBits(grant.raised()), lane);
  RemoveIfEmpty(*inode);
  Trim();
}

void InodeCache::OnRecall(const proto::Recall& recall) {
  recalls_++;
  contention_.Note(recall.inode(), runtime_.clock.Now());
  const InodePtr inode = Find(recall.inode());
  TokenSet keep = TokenSet::FromBits(recall.keep());
  if (!inode || keep.Covers(inode->owned())) return;
  // Then whoever comes next knows that it is alone.
  if (inode->opens == 0 && inode->owned().Has(kIo) &&
      !(inode->owned() & keep).Has(kIo)) {
    keep = keep.Except(tokens::Read(kIoExcl));
  }
  // Whoever reads what was written here is about to set the access time.
  if (inode->owned().Covers(tokens::Write(kPageDirty, kTimes)) &&
      keep[kPageDirty] == tokens::Level::kRead) {
    keep = keep.Except(tokens::Read(kTimes));
  }
  wanted_.insert(inode->id);
  if (inode->returning()) log_.Hurry(inode->last_change);
  Recall(*inode, keep);
}

void InodeCache::OnRecallIfUnused(InodeId id) {
  if (!Find(id)) return;
  orphans_.insert(id);
  ReleaseIfUnused(id, false);
  scope_.Spawn(ReleaseAfterGrace(id));
}

void InodeCache::OnCompany(InodeId id) {
  if (const InodePtr inode = Find(id)) inode->alone = false;
  proto::ClientMessage message;
  message.set_company_acknowledged(id);
  link_.Send(message);
}

void InodeCache::OnRefusal(const proto::Refusal& refusal) {
  const InodePtr inode = Find(refusal.request().inode());
  if (!inode || !inode->owned().empty()) return;
  inode->refusal = model::FromProto(refusal.error());
  inode->OnRefusal(
      tokens::LaneOf(TokenSet::FromBits(refusal.request().needs())));
  RemoveIfEmpty(*inode);
}

void InodeCache::OnFailure() {
  for (const InodePtr& inode : All()) {
    inode->Interrupt();
    inode->OnRequestsLost();
    Recall(*inode, {});
  }
}

Task<> InodeCache::WaitUntilEmpty() {
  for (const InodePtr& inode : All()) {
    while (!inode->owned().empty()) co_await returned_.Wait();
  }
}

void InodeCache::Restart() {
  orphans_.clear();
  for (const InodePtr& inode : All()) {
    inode->Restart();
    if (inode->opens > 0) (void)Start(scope_, Acquire(inode->id, {}));
    RemoveIfEmpty(*inode);
  }
}

void InodeCache::Describe(proto::ClientManifest& manifest) {
  std::vector<InodePtr> waiting;
  for (CachedInode* inode : by_use_) {
    if (inode->waiting()) waiting.push_back(inode->shared());
    if (inode->owned().empty()) continue;
    manifest.add_inodes(inode->id);
    manifest.add_tokens(inode->owned().bits());
    if (inode->alone) manifest.add_alone(inode->id);
  }
  for (const InodePtr& inode : waiting) {
    inode->OnRequestsLost();
    RemoveIfEmpty(*inode);
  }
}

std::vector<InodePtr> InodeCache::All() const {
  std::vector<InodePtr> inodes;
  inodes.reserve(by_use_.size());
  for (CachedInode* inode : by_use_) inodes.push_back(inode->shared());
  return inodes;
}

std::string InodeCache::PublicPathOf(InodeId id) const {
  constexpr uint32_t kOpenToAll = S_IRGRP | S_IXGRP | S_IROTH | S_IXOTH;
  std::string path;
  for (InodePtr inode = Find(id); inode && path.size() < PATH_MAX;) {
    if (inode->id == model::kRootInode) return path.empty() ? "/" : path;
    path.insert(0, "/" + inode->last_name);
    inode = Find(inode->last_directory);
    // An extended attribute may be an ACL.
    if (inode && ((inode->record.mode() & kOpenToAll) != kOpenToAll ||
                  inode->record.xattr_bytes() != 0))
      break;
  }
  return {};
}

void InodeCache::SendRequest(CachedInode& inode, TokenSet needs,
                             TokenSet wants) {
  requests_++;
  proto::ClientMessage message;
  message.mutable_request()->set_inode(inode.id);
  message.mutable_request()->set_needs(needs.bits());
  message.mutable_request()->set_wants(wants.bits());
  link_.Send(message);
}

void InodeCache::BeginReturn(CachedInode& inode, TokenSet keep) {
  scope_.Spawn(Return(inode.shared(), keep));
}

Task<> InodeCache::Return(InodePtr inode, TokenSet keep) {
  // This began inside whatever let go of the last hold.
  co_await Yield(runtime_.executor);
  const TokenSet losing = TokenSet::All() - keep;
  if (!(losing & kAttributeTokens).empty()) {
    co_await upper_.ForgetAttributes(inode->id);
  }
  if (losing.Touches(kDirtyTokens)) {
    // A loss is recorded in the inode, for the next fsync.
    (co_await writeback_.Flush(*inode)).IgnoreError();
  }
  if (losing.Has(kTimes)) metadata_.LogTimes(*inode);

  // Nobody else may see a change that a crash could undo. Timestamps need only
  // reach the server first. If either fails, nothing more is sent.
  if (wanted_.contains(inode->id)) log_.Hurry(inode->last_change);
  (co_await log_.WaitUntilDurable(inode->last_change)).IgnoreError();
  (co_await log_.WaitUntilSent(inode->last_operation)).IgnoreError();

  proto::ClientMessage message;
  proto::TokenReturn& returned = *message.mutable_returned();
  returned.set_inode(inode->id);
  returned.set_from(inode->FinishReturn().bits());
  returned.set_to(inode->owned().bits());
  if (losing.Has(kName) && model::IsDirectory(inode->record)) {
    if (auto leases = upper_.LeasesIn(inode->id)) {
      *returned.mutable_leases() = *std::move(leases);
    }
  }
  link_.Send(message);
  inode->DiscardUnprotected();
  if (inode->kept() == inode->owned()) wanted_.erase(inode->id);
  inode->Advance();
  RemoveIfEmpty(*inode);
  returned_.NotifyAll();
}

void InodeCache::Recall(CachedInode& inode, TokenSet keep) {
  const InodePtr alive = inode.shared();
  inode.OnRecall(keep);
  if ((inode.in_use() - keep).Touches(tokens::kDataTokens)) {
    upper_.OnDataRecall(inode.id);
  }
}

void InodeCache::ReleaseIfUnused(InodeId id, bool grace_is_over) {
  if (!orphans_.contains(id)) return;
  const InodePtr inode = Find(id);
  // Programs use directories and FIFOs without opening them through us. Those
  // take no space, so they can stay for as long as they are referred to.
  const bool may_be_used =
      upper_.Refers(id) && !(grace_is_over && model::IsRegular(inode->record));
  // For a waiter, this comes again with the grant.
  if (inode->opens == 0 && !may_be_used && !inode->waiting())
    Recall(*inode, {});
}

Task<> InodeCache::ReleaseAfterGrace(InodeId id) {
  if (!upper_.Refers(id)) co_return;
  co_await Sleep(runtime_.executor, kOrphanGrace);
  ReleaseIfUnused(id, true);
}

InodePtr InodeCache::Find(InodeId id) const {
  const auto it = inodes_.find(id);
  return it == inodes_.end() ? nullptr : it->second;
}

InodePtr InodeCache::FindOrAdd(InodeId id) {
  InodePtr inode = Find(id);
  if (!inode) Add(inode = MakeInode(id));
  return inode;
}

void InodeCache::Add(const InodePtr& inode) {
  inodes_[inode->id] = inode;
  inode->place = by_use_.insert(by_use_.end(), inode.get());
}

void InodeCache::RemoveIfEmpty(CachedInode& inode) {
  if (!inode.owned().empty() || inode.waiting() || inode.returning() ||
      inode.opens > 0 || Find(inode.id).get() != &inode) {
    return;
  }
  Charge(inode, 0);
  by_use_.erase(inode.place);
  orphans_.erase(inode.id);
  wanted_.erase(inode.id);
  inode.Disown();
  inodes_.erase(inode.id);
}

void InodeCache::Charge(CachedInode& inode, uint64_t bytes) {
  used_bytes_ += bytes - std::exchange(inode.charged_bytes, bytes);
}

void InodeCache::MarkUsed(CachedInode& inode) {
  Charge(inode, inode.bytes());
  by_use_.splice(by_use_.end(), by_use_, inode.place);
}

void InodeCache::Trim() {
  for (int i = 0; i < kEvictionsPerCall && used_bytes_ > limit_bytes_; i++) {
    CachedInode& oldest = *by_use_.front();
    const uint64_t before = oldest.bytes();
    oldest.Shrink();
    MarkUsed(oldest);
    if (oldest.bytes() < before / 2) continue;  // That is enough for now.
    // An orphan would be freed. ReleaseIfUnused says when it may be.
    if (oldest.opens == 0 && !orphans_.contains(oldest.id) &&
        !oldest.waiting() &&
        !oldest.in_use().Touches(kAttributeTokens | tokens::Read(kName))) {
      Charge(oldest, 0);
      Recall(oldest, {});
    }
  }
}

}  // namespace covey::mdc
