// The part of Client that loses everything when its node is fenced, says what
// was lost, and starts again.
#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "mdc/client.h"

namespace covey::mdc {
namespace {

constexpr int kMostLevels = 256;

using Parents = std::map<InodeId, std::pair<InodeId, std::string>>;

Parents FindParents(const std::vector<InodePtr>& inodes) {
  Parents parents;
  for (const InodePtr& inode : inodes) {
    if (inode->last_directory == 0) continue;
    parents[inode->id] = {inode->last_directory, inode->last_name};
  }
  // A directory's names are surer, but go when another node changes it.
  for (const InodePtr& inode : inodes) {
    if (!model::IsDirectory(inode->record)) continue;
    inode->directory().names.ForEach([&](const std::string& name, InodeId id) {
      parents[id] = {inode->id, name};
    });
  }
  return parents;
}

// It starts with "..." where the cache does not know the rest.
std::string PathOf(InodeId id, const Parents& parents) {
  std::string path;
  for (int level = 0; level < kMostLevels && parents.contains(id); level++) {
    path = absl::StrCat("/", parents.at(id).second, path);
    id = parents.at(id).first;
  }
  if (id != model::kRootInode) return path.empty() ? path : "..." + path;
  return path.empty() ? "/" : path;
}

}  // namespace

void Client::Fail(const Status& why) {
  revoked_ = false;
  changed_.NotifyAll();
  link_.Fail(why);
}

void Client::Revoke(const Status& why, bool unflushed_lost) {
  if (!link_.status().ok() || stopped_) return;
  if (is_agent_) {  // It has no programs, and its HSM starts again anyway.
    handle()->Fail(why);
    return;
  }
  revoked_ = !leaving_;
  const std::vector<InodePtr> inodes = cache_.All();
  const Parents parents = FindParents(inodes);
  std::vector<InodePtr> undurable;
  for (const InodePtr& inode : inodes) {
    const bool overwritten = unflushed_lost &&
                             model::IsRegular(inode->record) &&
                             (inode->file().last_write > disk_.flushed() ||
                              inode->file().direct_writes_begun !=
                                  inode->file().direct_writes_ended);
    if (overwritten || inode->last_change > log_.durable()) {
      undurable.push_back(inode);
    } else if (!inode->dirty() && inode->opens == 0) {
      continue;
    }
    // Pages that are dirty in the kernel show only when they are written back.
    at_risk_.emplace_back(inode, inode->file().failures);
    paths_[inode->id] = PathOf(inode->id, parents);
  }
  handle()->Fail(why);
  for (const InodePtr& inode : undurable) writeback_.ReportLoss(*inode, why);
}

Task<> Client::WaitUntilEmpty() {
  co_await WaitUntilStopped();
  if (!revoked_) co_return;
  co_await cache_.WaitUntilEmpty();
  co_await Yield(executor_);  // For the calls that the last of that has woken.
}

void Client::Restart(const proto::Hello& hello) {
  if (!revoked_ || leaving_) return;
  bool lost_any = false;
  for (const auto& [inode, failures] : std::exchange(at_risk_, {})) {
    if (inode->file().failures == failures) continue;
    inode->file().revocations++;
    if (model::IsRegular(inode->record))
      writeback_.losses().NoteUntold(inode->id);
    lost_any = true;
    LogError("lost changes to %s", NameOf(inode->id));
  }
  if (lost_any) revocations_++;
  std::erase_if(paths_, [&](const auto& entry) {
    return !writeback_.losses().files().contains(entry.first);
  });

  revoked_ = stopped_ = false;
  link_.Restart(hello);
  log_.Restart();
  space_.Restart();
  locks_.Restart();
  cache_.Restart();
  changed_.NotifyAll();
}

Task<Status> Client::WaitWhileRevoked(Cancellation* cancellation) {
  const Cancellation::Watch watch(cancellation,
                                  [this] { changed_.NotifyAll(); });
  while (revoked_) {
    if (Cancellation::IsCancelled(cancellation)) co_return PosixError(EINTR);
    co_await changed_.Wait();
  }
  co_return link_.status();
}

std::vector<std::string> Client::LostFiles() const {
  std::vector<std::string> names;
  for (const InodeId id : writeback_.losses().files())
    names.push_back(NameOf(id));
  return names;
}

std::string Client::NameOf(InodeId id) const {
  const auto it = paths_.find(id);
  return it == paths_.end() || it->second.empty()
             ? absl::StrCat("inode ", id)
             : absl::StrCat(it->second, " (inode ", id, ")");
}

}  // namespace covey::mdc
