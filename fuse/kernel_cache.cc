#include "fuse/kernel_cache.h"

#include <cerrno>

namespace covey::fuse {
namespace {

constexpr double kAttributeSeconds = 24 * 60 * 60;
constexpr Duration kFirstRetry = 50us;
constexpr Duration kLastRetry = 500ms;

}  // namespace

KernelCache::KernelCache(Runtime runtime, Connection& connection,
                         Kernel& kernel)
    : runtime_(runtime),
      connection_(connection),
      kernel_(kernel),
      leases_(runtime, kernel),
      scope_(runtime.executor) {
  inodes_[model::kRootInode].lookups = 1;
}

fuse_entry_param KernelCache::Describe(const mdc::CachedInode& inode, Size size,
                                       pid_t thread) {
  fuse_entry_param entry = {.ino = inode.id, .attr = inode.Stat()};
  if (size == Size::kOffered && MustRefreshSize(inode)) {
    connection_.InvalidateInode(inode.id);  // So that the kernel drops it.
    return entry;
  }
  // The kernel takes an imposed reply even if a recall has overtaken it.
  // The blocks of an offline file depend on whether it is open.
  if (size == Size::kOffered && inode.kept().Covers(mdc::kAttributeTokens) &&
      !model::IsOffline(inode.record)) {
    entry.attr_timeout = kAttributeSeconds;
  }
  if (model::IsRegular(inode.record)) {
    NoteSize(inode.id, inode.size_bytes(), size, thread);
  }
  return entry;
}

fuse_entry_param KernelCache::Introduce(InodeId directory,
                                        const std::string* name,
                                        const mdc::CachedInode* inode,
                                        Size size, pid_t thread) {
  fuse_entry_param entry = {};
  if (inode != nullptr) {
    Known& known = inodes_[inode->id];
    if (known.lookups++ == 0) known.size_bytes = inode->size_bytes();
    entry = Describe(*inode, size, thread);
  }
  if (name != nullptr &&
      client_->names().IsCurrent(directory, *name, entry.ino)) {
    entry.entry_timeout =
        std::chrono::duration<double>(leases_.Grant(directory, *name)).count();
  }
  return entry;
}

void KernelCache::Forget(InodeId id, uint64_t count) {
  const auto it = inodes_.find(id);
  if (it == inodes_.end()) return;
  it->second.lookups -= std::min(count, it->second.lookups);
  if (it->second.lookups > 0 || id == model::kRootInode) return;
  inodes_.erase(it);
  if (const auto gate = FindGate(id)) {
    gate->size().OnOffered(KernelSize::kUnknown);
    gate->OnForgotten();
  }
  client_->cache().OnForgotten(id);
}

bool KernelCache::MustRefreshSize(const mdc::CachedInode& inode) {
  const auto gate = FindGate(inode.id);
  return gate && gate->has_cached_handles() && kernel_.can_probe() &&
         (gate->size().growing() ||
          gate->size().believed() != inode.size_bytes());
}

std::shared_ptr<FileGate> KernelCache::GateOf(InodeId id) {
  std::shared_ptr<FileGate>& gate = gates_[id];
  if (!gate) {
    const auto known = inodes_.find(id);
    gate = std::make_shared<FileGate>(
        runtime_, kernel_, *client_, id,
        known == inodes_.end() ? KernelSize::kUnknown
                               : known->second.size_bytes,
        [this, id] { scope_.Spawn(RemoveIfIdle(id)); });
  }
  return gate;
}

std::shared_ptr<FileGate> KernelCache::FindGate(InodeId id) const {
  const auto it = gates_.find(id);
  return it == gates_.end() ? nullptr : it->second;
}

void KernelCache::Clear() {
  inodes_.clear();
  for (const auto& [id, gate] : std::exchange(gates_, {})) gate->Shut();
}

void KernelCache::OnDataRecall(InodeId id) {
  if (const auto gate = FindGate(id)) gate->Advance();
}

Task<> KernelCache::ForgetAttributes(InodeId id) {
  // ENOENT means that the kernel has yet to act on a reply, whose attributes
  // would stick. It must soon either create the inode or send FORGET.
  for (Duration pause = kFirstRetry;
       Refers(id) && connection_.InvalidateInode(id) == ENOENT; pause *= 2) {
    if (pause > kLastRetry) {
      kernel_.CountTimeout();
      scope_.Spawn(ForgetAttributes(id));
      break;
    }
    co_await Sleep(runtime_.executor, pause);
  }
}

std::optional<proto::NameLeases> KernelCache::LeasesIn(InodeId id) {
  return leases_.Report(id);
}

Task<> KernelCache::RevokeNames(proto::Names names) {
  return leases_.Revoke(std::move(names));
}

// The kernel moves its entry for a directory when it meets the new name. Within
// a rename it cannot, and fails with ESTALE, so it must meet the name before.
Task<> KernelCache::OnDirectoryMoved(proto::Link move) {
  if (Refers(move.inode()))
    co_await kernel_.LookUp(move.directory(), move.name());
}

Task<> KernelCache::WriteBack() {
  const bool may_be_mapped = std::ranges::any_of(gates_, [](const auto& entry) {
    return entry.second->has_mappable_handles();
  });
  if (!may_be_mapped || !connection_.mounted()) co_return;
  write_backs_++;
  co_await kernel_.WriteBack();
  write_backs_--;
  // That need not have waited for the pages. Dropping them does.
  for (const auto& [id, gate] : decltype(gates_)(gates_)) {
    if (!gate->has_mappable_handles() || !gate->has_pages()) continue;
    (co_await gate->Enter(
         {FileGate::Kind::kPurge, mdc::Access::kRead, kWholeFile}, nullptr))
        .IgnoreError();
  }
}

void KernelCache::NoteSize(InodeId id, uint64_t size_bytes, Size size,
                           pid_t thread) {
  if (const auto gate = FindGate(id)) {
    if (size == Size::kImposed) {
      gate->size().OnImposed(size_bytes, thread);
    } else {
      gate->size().OnOffered(size_bytes);
    }
  } else if (const auto it = inodes_.find(id);
             it != inodes_.end() && it->second.size_bytes != size_bytes) {
    it->second.size_bytes = KernelSize::kUnknown;
  }
}

// Later, because the gate is in the middle of a call.
Task<> KernelCache::RemoveIfIdle(InodeId id) {
  co_await Yield(runtime_.executor);
  const auto gate = FindGate(id);
  if (!gate || !gate->idle()) co_return;
  if (const auto it = inodes_.find(id); it != inodes_.end()) {
    it->second.size_bytes = gate->size().believed();
  }
  gates_.erase(id);
}

}  // namespace covey::fuse
