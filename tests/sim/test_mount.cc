#include "tests/sim/test_mount.h"

namespace covey::testing {
namespace {

using mdc::Access;

constexpr auto kAlone = SharedMutex::Mode::kExclusive;

}  // namespace

TestMount::TestMount(Runtime runtime, volume::Volume& volume, cms::Lease& lease,
                     const proto::Hello& hello, uint64_t cache_bytes)
    : runtime_(runtime),
      client_(runtime, volume, lease, *this, {hello, cache_bytes}),
      scope_(runtime.executor) {}

Task<Status> TestMount::Leave() {
  scope_.Cancel();
  kept_.clear();
  return client_.Leave();
}

Task<StatusOr<InodeId>> TestMount::Lookup(InodeId directory, std::string name) {
  CO_ASSIGN_OR_RETURN(const mdc::InodePtr inode,
                      co_await client_.names().Lookup(directory, name));
  co_return inode ? inode->id : 0;
}

Task<StatusOr<std::map<std::string, InodeId>>> TestMount::List(
    InodeId directory) {
  std::map<std::string, InodeId> names;
  for (uint64_t cookie = model::kFirstCookie;;) {
    CO_ASSIGN_OR_RETURN(const auto listing, co_await client_.names().List(
                                                directory, cookie, 1000, true));
    for (const auto& [name, entry] : listing.entries) {
      names[name] = entry.inode;
      cookie = entry.cookie + 1;
    }
    if (listing.entries.empty() || cookie >= listing.next_cookie) break;
  }
  co_return names;
}

Task<StatusOr<InodeId>> TestMount::Create(InodeId directory, std::string name,
                                          uint32_t mode) {
  const Lock lock(renaming_, SharedMutex::Mode::kShared);
  co_await lock.Granted();
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await client_.names().Create(directory, name, {.mode = mode}));
  co_return held->id;
}

Task<Status> TestMount::Link(InodeId directory, std::string name, InodeId id) {
  const Lock lock(renaming_, SharedMutex::Mode::kShared);
  co_await lock.Granted();
  proto::Link link;
  link.set_directory(directory);
  link.set_name(name);
  link.set_inode(id);
  co_return (co_await client_.names().Link(link)).status();
}

Task<Status> TestMount::Remove(InodeId directory, std::string name,
                               bool is_directory) {
  const Lock lock(renaming_, SharedMutex::Mode::kShared);
  co_await lock.Granted();
  proto::Remove remove;
  remove.set_directory(directory);
  remove.set_name(std::move(name));
  remove.set_is_directory(is_directory);
  co_return co_await client_.names().Remove(remove);
}

Task<Status> TestMount::Rename(InodeId from, std::string from_name, InodeId to,
                               std::string to_name, bool exchange) {
  const Lock lock(renaming_, kAlone);
  co_await lock.Granted();
  proto::Rename rename;
  rename.set_from_directory(from);
  rename.set_from_name(std::move(from_name));
  rename.set_to_directory(to);
  rename.set_to_name(std::move(to_name));
  rename.set_exchange(exchange);
  co_return (co_await client_.names().Rename(rename)).status();
}

Task<StatusOr<struct stat>> TestMount::Stat(InodeId id) {
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await client_.attributes().Get(id));
  co_return held->Stat();
}

Task<StatusOr<std::string>> TestMount::Read(InodeId id, Range bytes,
                                            Access access) {
  CO_ASSIGN_OR_RETURN(const mdc::Held held, co_await Use(id, access));
  CO_ASSIGN_OR_RETURN(const Buffer data,
                      co_await client_.reader().Read(
                          id, bytes, {.keep = access == Access::kRead}));
  co_return std::string(data.view());
}

Task<Status> TestMount::Write(InodeId id, uint64_t offset_bytes,
                              std::string data, mdc::FileWriter::Where where) {
  const Lock lock(writers_[id], kAlone);
  co_await lock.Granted();
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await Use(id, Access::kExclusive));
  co_return co_await client_.writer().Write(id, offset_bytes,
                                            Buffer::CopyOf(data), where);
}

Task<Status> TestMount::WriteDirect(InodeId id, uint64_t offset_bytes,
                                    std::string data) {
  const Lock lock(writers_[id], kAlone);
  co_await lock.Granted();
  for (const Access access : {Access::kShared, Access::kExclusive}) {
    CO_ASSIGN_OR_RETURN(const mdc::Held held, co_await Use(id, access));
    CO_ASSIGN_OR_RETURN(const bool done,
                        co_await client_.direct_writer().Write(
                            id, access, offset_bytes, Buffer::CopyOf(data)));
    if (done) co_return OkStatus();
  }
  co_return absl::InternalError("exclusive access was not enough");
}

Task<Status> TestMount::Truncate(InodeId id, uint64_t size_bytes) {
  const Lock lock(writers_[id], kAlone);
  co_await lock.Granted();
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await Use(id, Access::kExclusive));
  co_return co_await client_.writer().Truncate(id, size_bytes);
}

Task<Status> TestMount::Allocate(InodeId id, Range bytes,
                                 mdc::FileWriter::Allocation how,
                                 bool keep_size) {
  const Lock lock(writers_[id], kAlone);
  co_await lock.Granted();
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await Use(id, Access::kExclusive));
  co_return co_await client_.writer().Allocate(id, bytes, how, keep_size);
}

Task<Status> TestMount::Sync(InodeId id) {
  CO_ASSIGN_OR_RETURN(const mdc::Held held, co_await Use(id, Access::kRead));
  co_return co_await client_.Sync(id, /*data_only=*/false);
}

Task<StatusOr<mdc::Held>> TestMount::Use(InodeId id, Access access) {
  CO_ASSIGN_OR_RETURN(mdc::Held held, co_await client_.Use(id, access));
  if (!kept_.contains(id) && runtime_.random.Below(2) == 0) {
    if (auto hold = held->TryHold(mdc::TokensFor(access))) {
      kept_[id] = {held.inode, *std::move(hold)};
    }
  }
  co_return held;
}

void TestMount::OnDataRecall(InodeId id) {
  if (kept_.contains(id)) scope_.Spawn(Purge(id));
}

Task<> TestMount::Purge(InodeId id) {
  const mdc::Held held = std::move(kept_.extract(id).mapped());
  co_await Sleep(runtime_.executor, runtime_.random.Below(300) * 1us);
  // As writing back a mapped page does.
  const auto needs = runtime_.random.Below(2) == 0
                         ? tokens::Read(mdc::kSize, mdc::kExtent)
                         : tokens::Write(mdc::kTimes);
  (co_await client_.cache().Acquire(id, needs)).IgnoreError();
}

Task<> TestMount::ForgetAttributes(InodeId /*id*/) {
  if (runtime_.random.Below(8) == 0) co_await Sleep(runtime_.executor, 50us);
}

}  // namespace covey::testing
