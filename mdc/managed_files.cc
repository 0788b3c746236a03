#include "mdc/managed_files.h"

#include <algorithm>
#include <cerrno>

#include "base/refusal.h"
#include "model/error.h"
#include "model/remap.h"

namespace covey::mdc {
namespace {

using proto::FileEvent;
using proto::Residence;

constexpr size_t kMostRuns = 1024;
constexpr uint64_t kRefillBytes = kMiB;
constexpr Range kAllBlocks = {0, model::kMaxFileBlocks};

Status CheckGeneration(const CachedInode& inode, uint64_t generation) {
  return inode.record.residence().generation() == generation
             ? OkStatus()
             : PosixError(EAGAIN, "the file has changed meanwhile");
}

Status NotRegular() { return Invalid("it is not a regular file"); }

}  // namespace

Task<Status> ManagedFiles::Raise(Version file, model::EventKind kind) {
  if (reader_.archive()) {
    const Status status = co_await AnswerOwn(file, kind);
    co_return ErrnoOf(status) == EAGAIN ? OkStatus() : status;
  }
  proto::Call call;
  call.mutable_raise()->set_kind(kind);
  call.mutable_raise()->set_inode(file.id);
  call.mutable_raise()->set_generation(file.generation);
  co_return (co_await link_.Call(std::move(call))).status();
}

Task<StatusOr<proto::Reply>> ManagedFiles::TakeEvents(uint64_t listener) {
  proto::Call call;
  call.set_take_events(listener);
  co_return co_await link_.Call(std::move(call));
}

// The answer may rest on a state that another call has just set. If a failover
// undid that, the program would go on as if its event had been dealt with.
Task<Status> ManagedFiles::AnswerEvent(uint64_t id, Status answer) {
  CO_RETURN_IF_ERROR(co_await log_.MakeDurable(log_.last()));
  proto::Call call;
  call.mutable_answer_event()->set_id(id);
  if (!answer.ok())
    *call.mutable_answer_event()->mutable_error() = model::ToProto(answer);
  co_return (co_await link_.Call(std::move(call))).status();
}

Task<StatusOr<proto::Reply>> ManagedFiles::ListFiles(InodeId begin) {
  proto::Call call;
  call.set_list_files(begin);
  co_return co_await link_.Call(std::move(call));
}

Task<StatusOr<proto::Inode>> ManagedFiles::Get(InodeId id) {
  CO_ASSIGN_OR_RETURN(const Held held,
                      co_await cache_.Acquire(id, kAttributeTokens));
  if (!model::IsRegular(held->record)) co_return NotRegular();
  proto::Inode record = held->record;
  record.set_size_bytes(held->size_bytes());
  co_return record;
}

// DMAPI is asked for last. Whoever was using it had data tokens too, and has
// let go of it with those.
Task<StatusOr<proto::Inode>> ManagedFiles::Set(Version file, Residence next) {
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  CO_ASSIGN_OR_RETURN(const Held access,
                      co_await Use(file, Access::kExclusive));
  CO_ASSIGN_OR_RETURN(
      const LockedFile locked,
      co_await LockFile(
          cache_, file.id, SharedMutex::Mode::kExclusive,
          kAttributeTokens | tokens::Write(kSize, kExtent, kDmapi)));
  CachedInode& inode = *locked.held;
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));

  const bool releases = next.state() == Residence::OFFLINE;
  if (releases)
    CO_RETURN_IF_ERROR(co_await metadata_.LoadExtents(inode, kAllBlocks));
  proto::Operation operation =
      model::UnmapOperation(file.id, releases ? kAllBlocks : Range());
  next.set_generation(file.generation + 1);
  *operation.mutable_remap()->mutable_residence() = std::move(next);
  CO_RETURN_IF_ERROR(
      metadata_.Perform(std::move(operation), inode, /*after_data=*/true));
  inode.file().pages.DropClean();
  CO_RETURN_IF_ERROR(co_await log_.MakeDurable(inode.last_change));
  co_return inode.record;
}

Task<StatusOr<std::vector<Range>>> ManagedFiles::FindData(
    Version file, uint64_t offset_bytes) {
  CO_ASSIGN_OR_RETURN(const Held access, co_await Use(file, Access::kRead));
  std::vector<Range> runs;
  while (runs.size() < kMostRuns) {
    const StatusOr<uint64_t> begin =
        co_await reader_.Seek(file.id, offset_bytes, /*data=*/true);
    if (ErrnoOf(begin.status()) == ENXIO) break;
    CO_RETURN_IF_ERROR(begin.status());
    CO_ASSIGN_OR_RETURN(offset_bytes,
                        co_await reader_.Seek(file.id, *begin, /*data=*/false));
    runs.push_back({*begin, offset_bytes});
  }
  co_return runs;
}

Task<StatusOr<Buffer>> ManagedFiles::Read(Version file, Range bytes) {
  CO_ASSIGN_OR_RETURN(const Held access, co_await Use(file, Access::kRead));
  co_return co_await reader_.Read(file.id, bytes, {.update_atime = false});
}

Task<Status> ManagedFiles::Write(Version file, Range bytes, Buffer data) {
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  CO_ASSIGN_OR_RETURN(const Held access,
                      co_await Use(file, Access::kExclusive));
  CO_ASSIGN_OR_RETURN(
      const LockedFile locked,
      co_await LockFile(cache_, file.id, SharedMutex::Mode::kShared,
                        tokens::kMapTokens));
  CachedInode& inode = *locked.held;
  CO_RETURN_IF_ERROR(CheckGeneration(inode, file.generation));
  if (!model::IsOffline(inode.record)) co_return Invalid("it is not offline");
  if (bytes.empty() || bytes.begin % kBlockBytes != 0 ||
      bytes.end > inode.size_bytes() ||
      (bytes.end % kBlockBytes != 0 && bytes.end != inode.size_bytes())) {
    co_return Invalid("a write must be of whole blocks, within the file");
  }
  co_return co_await writer_.Refill(inode, bytes.begin / kBlockBytes,
                                    std::move(data));
}

Task<StatusOr<Held>> ManagedFiles::Use(Version file, Access access) {
  CO_ASSIGN_OR_RETURN(Held held,
                      co_await cache_.Acquire(file.id, TokensFor(access)));
  if (!model::IsRegular(held->record)) co_return NotRegular();
  CO_RETURN_IF_ERROR(CheckGeneration(*held, file.generation));
  co_return held;
}

// In a snapshot a file is read where it is, and brought back to be changed.
Task<Status> ManagedFiles::AnswerOwn(Version file, model::EventKind kind) {
  if (kind == FileEvent::READ) co_return OkStatus();
  CO_ASSIGN_OR_RETURN(const proto::Inode record, co_await Get(file.id));
  const bool offline = model::IsOffline(record);
  if (offline && kind == FileEvent::EMPTY) co_return OkStatus();
  for (uint64_t at = 0; offline && at < record.size_bytes();
       at += kRefillBytes) {
    const Range bytes = {at, std::min(at + kRefillBytes, record.size_bytes())};
    CO_ASSIGN_OR_RETURN(const Buffer data,
                        co_await reader_.archive()(record.residence().cookie(),
                                                   bytes, nullptr));
    if (data.view().find_first_not_of('\0') == std::string_view::npos) continue;
    const Buffer blocks = Buffer::Zeroed(RoundUp(data.size(), kBlockBytes));
    std::ranges::copy(data.view(), blocks.data());
    CO_RETURN_IF_ERROR(co_await Write(file, bytes, blocks));
  }
  co_return (co_await Set(file, {})).status();
}

}  // namespace covey::mdc
