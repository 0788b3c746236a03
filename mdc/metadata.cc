#include "mdc/metadata.h"

#include <algorithm>

#include "mdc/cache_view.h"

namespace covey::mdc {
namespace {

// A client that writes on from its claim takes this many times as much again.
constexpr uint64_t kClaimGrowth = 4;
constexpr uint64_t kMostBlocksAhead = BlocksFor(kGiB);

}  // namespace

Task<StatusOr<model::Entry>> Metadata::LoadEntry(CachedInode& directory,
                                                 const std::string& name) {
  DirectoryCache& names = directory.directory().names;
  while (true) {
    if (const auto known = names.Find(name)) co_return *known;
    proto::Call call;
    call.mutable_lookup()->set_directory(directory.id);
    call.mutable_lookup()->set_name(name);
    CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                        co_await Fetch(directory, std::move(call)));
    const proto::Entry& entry = reply.entry();
    names.Learn(name, model::FromProto(entry));
  }
}

Task<Status> Metadata::LoadListing(CachedInode& directory, uint64_t begin,
                                   bool offer_tokens) {
  proto::Call call;
  call.mutable_list()->set_inode(directory.id);
  call.mutable_list()->set_begin(begin);
  call.mutable_list()->set_offer_tokens(offer_tokens);
  CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                      co_await Fetch(directory, std::move(call)));
  directory.directory().names.Learn(reply.entries());
  co_return OkStatus();
}

Task<Status> Metadata::LoadXattrs(CachedInode& inode) {
  if (inode.xattrs) co_return OkStatus();
  proto::Reply reply;
  if (inode.record.xattr_bytes() > 0) {
    proto::Call call;
    call.set_xattrs(inode.id);
    CO_ASSIGN_OR_RETURN(reply, co_await Fetch(inode, std::move(call)));
    if (inode.xattrs) co_return OkStatus();
  }
  auto& xattrs = inode.xattrs.emplace();
  for (const proto::Xattr& xattr : reply.xattrs()) {
    xattrs[xattr.name()] = xattr.value();
  }
  co_return OkStatus();
}

Task<Status> Metadata::LoadExtents(CachedInode& inode, Range blocks) {
  ExtentMap& extents = inode.file().extents;
  while (true) {
    const Range unknown = extents.FirstUnknown(blocks);
    if (unknown.empty()) co_return OkStatus();
    proto::Call call;
    call.mutable_extents()->set_inode(inode.id);
    call.mutable_extents()->set_begin(unknown.begin);
    CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                        co_await Fetch(inode, std::move(call)));
    extents.Learn(reply.extents());
  }
}

Task<StatusOr<bool>> Metadata::ClaimExtents(CachedInode& inode, Range blocks) {
  ExtentMap& extents = inode.file().extents;
  while (true) {
    const Range unknown = extents.FirstUnknown(blocks);
    if (unknown.empty()) co_return true;
    const uint64_t behind = extents.KnownBefore(unknown.begin);
    proto::Call call;
    proto::Call::Claim& claim = *call.mutable_claim();
    claim.set_inode(inode.id);
    claim.set_begin(unknown.begin);
    claim.set_least_end(unknown.end);
    claim.set_wanted_end(unknown.end +
                         std::min(kClaimGrowth * behind, kMostBlocksAhead));
    // Not Fetch, which would flush the disk: later changes are all known here.
    CO_RETURN_IF_ERROR(
        co_await log_.WaitUntilSent(inode.file().last_forgotten));
    CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                        co_await link_.Call(std::move(call)));
    if (!reply.has_extents()) co_return false;
    extents.Learn(reply.extents());
  }
}

Task<StatusOr<bool>> Metadata::Contains(InodeId outer, InodeId inner) {
  CO_RETURN_IF_ERROR(co_await log_.WaitUntilSent(log_.last()));
  proto::Call call;
  call.mutable_contains()->set_outer(outer);
  call.mutable_contains()->set_inner(inner);
  CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                      co_await link_.Call(std::move(call)));
  co_return reply.contains();
}

Status Metadata::Perform(proto::Operation operation,
                         std::span<CachedInode* const> inodes,
                         bool after_data) {
  RETURN_IF_ERROR(link_.status());
  *operation.mutable_time() = Now();
  if (!operation.has_remap()) {
    for (CachedInode* inode : inodes) LogTimes(*inode);
  }
  CacheView view(inodes);
  RETURN_IF_ERROR(model::Apply(operation, view));
  const uint64_t number = log_.Append(std::move(operation), after_data);
  for (CachedInode* inode : inodes) {
    inode->last_operation = inode->last_change = number;
  }
  return OkStatus();
}

Status Metadata::Perform(proto::Operation operation, CachedInode& inode,
                         bool after_data) {
  CachedInode* const only = &inode;
  return Perform(std::move(operation), {&only, 1}, after_data);
}

void Metadata::LogTimes(CachedInode& inode) {
  if (!inode.atime_pending && !inode.mtime_pending) return;
  proto::Operation operation;
  proto::Touch& touch = *operation.mutable_touch();
  touch.set_inode(inode.id);
  if (std::exchange(inode.atime_pending, false)) {
    *touch.mutable_atime() = inode.record.atime();
  }
  if (std::exchange(inode.mtime_pending, false)) {
    *touch.mutable_mtime() = inode.record.mtime();
    *touch.mutable_ctime() = inode.record.ctime();
  }
  inode.last_operation = log_.Append(std::move(operation), false);
}

Task<StatusOr<proto::Reply>> Metadata::Fetch(const CachedInode& inode,
                                             proto::Call call) {
  CO_RETURN_IF_ERROR(co_await log_.WaitUntilSent(inode.last_change));
  co_return co_await link_.Call(std::move(call));
}

}  // namespace covey::mdc
