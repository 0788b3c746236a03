#include "node/snapshot_set.h"

#include <cerrno>

namespace covey::node {

void SnapshotSet::Configure(const disk::Registry& registry) {
  for (const disk::Registry::Filesystem& listed : registry.filesystems()) {
    Entry& entry = entries_.try_emplace(listed.id(), *this).first->second;
    if (entry.listed.repository_id() != listed.repository_id())
      entry.link.Disconnect();
    entry.listed = listed;
    entry.link.Configure(listed.repository_id() != 0, listed.restoring());
  }
}

snapshot::Link* SnapshotSet::LinkOf(uint32_t filesystem) {
  const auto it = entries_.find(filesystem);
  return it == entries_.end() ? nullptr : &it->second.link;
}

Task<StatusOr<volume::Volume*>> SnapshotSet::Open(FilesystemId id) {
  const auto it = entries_.find(LiveIdOf(id));
  if (it == entries_.end())
    co_return PosixError(ENOENT, "the cluster has no such filesystem");
  Entry& entry = it->second;
  CO_ASSIGN_OR_RETURN(volume::Volume * base,
                      co_await volumes_.OpenForFiles(entry.listed.volume_id()));
  if (const uint32_t repository = entry.listed.repository_id()) {
    CO_RETURN_IF_ERROR(
        Annotate((co_await volumes_.OpenForFiles(repository)).status(),
                 "the repository of its snapshots"));
  }
  const uint32_t number = SnapshotOf(id);
  if (number == 0)
    co_return entry.origin ? &*entry.origin
                           : &entry.origin.emplace(entry.link, *base);
  CO_ASSIGN_OR_RETURN(auto view,
                      co_await snapshot::View::Open(entry.link, number));
  co_return entry.views.try_emplace(number, std::move(view))
      .first->second.get();
}

Task<StatusOr<volume::Volume*>> SnapshotSet::OpenRepository(
    uint32_t volume_id) {
  CO_ASSIGN_OR_RETURN(volume::Volume * shared,
                      co_await volumes_.Open(volume_id));
  co_return &repositories_
      .try_emplace(volume_id, executor_, *shared, lease_, on_fenced_)
      .first->second;
}

bool SnapshotSet::IsReadOnly(FilesystemId id) const {
  return SnapshotOf(id) != 0 && !entries_.at(LiveIdOf(id))
                                     .views.at(SnapshotOf(id))
                                     ->about()
                                     .writable();
}

bool SnapshotSet::IsHeld(FilesystemId id) const {
  return SnapshotOf(id) == 0 && entries_.at(LiveIdOf(id)).held;
}

bool SnapshotSet::has_unflushed() const {
  return std::ranges::any_of(entries_, [this](const auto& entry) {
    const auto it = repositories_.find(entry.second.listed.repository_id());
    return it != repositories_.end() && it->second.has_unflushed();
  });
}

void SnapshotSet::Shut(const Status& why) {
  for (auto& [id, entry] : entries_) entry.link.Shut(why);
  for (auto& [id, repository] : repositories_) repository.Shut(why);
}

Task<> SnapshotSet::WaitUntilIdle() {
  for (auto& [id, entry] : entries_) co_await entry.link.WaitUntilIdle();
  for (auto& [id, repository] : repositories_)
    co_await repository.WaitUntilIdle();
}

void SnapshotSet::Reopen() {
  for (auto& [id, repository] : repositories_) repository.Reopen();
}

Task<StatusOr<volume::Volume*>> SnapshotSet::Entry::OpenBase() {
  co_return co_await set.volumes_.Open(listed.volume_id());
}

Task<StatusOr<volume::Volume*>> SnapshotSet::Entry::OpenRepository() {
  if (listed.repository_id() == 0)
    co_return PosixError(ENOENT, "the filesystem has no snapshots");
  co_return co_await set.OpenRepository(listed.repository_id());
}

Task<> SnapshotSet::Entry::WaitUntilIdle() {
  const auto it = set.repositories_.find(listed.repository_id());
  if (it != set.repositories_.end()) co_await it->second.WaitUntilIdle();
}

Task<> SnapshotSet::Entry::Prepare() {
  for (const auto& client : set.users_.ClientsOf(listed.id()))
    co_await client->WriteBackMappings();
  co_await SettleClients(/*return_space=*/false);
}

void SnapshotSet::Entry::Hold(bool to_hold) {
  if (std::exchange(held, to_hold) == to_hold) return;
  for (const auto& client : set.users_.ClientsOf(listed.id()))
    client->set_held(held);
}

// What a client has lost is in no snapshot, and its programs are told of that.
Task<> SnapshotSet::Entry::SettleClients(bool return_space) const {
  for (const auto& client : set.users_.ClientsOf(listed.id())) {
    (co_await client->Settle(return_space)).IgnoreError();
  }
}

Task<Status> SnapshotSet::Entry::FlushBase() {
  co_return origin ? co_await origin->Flush() : OkStatus();
}

Task<std::optional<std::vector<Range>>> SnapshotSet::Entry::Survey() {
  for (const auto& server : set.users_.ServersOf(listed.id())) {
    if (auto free = co_await server->FreeBlocks()) co_return free;
  }
  co_return std::nullopt;
}

}  // namespace covey::node
