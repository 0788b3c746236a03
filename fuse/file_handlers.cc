#include <fcntl.h>

#include <cerrno>

#include "base/byte_range.h"
#include "fuse/caller.h"
#include "fuse/handlers.h"

namespace covey::fuse {
namespace {

using Kind = FileGate::Kind;
using Where = mdc::FileWriter::Where;
using mdc::Access;
using proto::FileEvent;

// Only I/O that bypasses the page cache names a lock owner. The handle does not
// tell: fcntl can set O_DIRECT, and a direct_io handle can be mapped.
bool BypassesCache(const fuse_file_info& file) { return file.lock_owner != 0; }

bool Has(const fuse_file_info& file, int flags) {
  return (file.flags & flags) == flags;
}

Task<StatusOr<FileGate::Pass>> Enter(const OpenFile& open, Request& request,
                                     FileGate::Ticket ticket) {
  ticket.thread = request.caller().pid;
  CO_ASSIGN_OR_RETURN(FileGate::Pass pass, co_await open.gate->Enter(
                                               ticket, request.cancellation()));
  // The kernel writes back a mapped page through any handle that it likes.
  if (ticket.kind != Kind::kWriteback && ticket.kind != Kind::kPurge) {
    CO_RETURN_IF_ERROR(open.CheckNotRevoked());
  }
  co_return pass;
}

// Returns the pass under which it was made.
Task<StatusOr<FileGate::Pass>> WriteDirect(Context& context, Request& request,
                                           const OpenFile& open, Range bytes,
                                           const Buffer& data) {
  for (const Access access : {Access::kShared, Access::kExclusive}) {
    CO_ASSIGN_OR_RETURN(FileGate::Pass pass,
                        co_await Enter(open, request,
                                       {.kind = Kind::kDirectWrite,
                                        .access = access,
                                        .bytes = bytes,
                                        .event = FileEvent::WRITE}));
    CO_ASSIGN_OR_RETURN(const bool done,
                        co_await context.client.direct_writer().Write(
                            open.inode->id, pass.access(), bytes.begin, data));
    if (done) co_return pass;
  }
  co_return PosixError(EIO);
}

Task<Status> WriteMapped(Context& context, Request& request,
                         const OpenFile& open, Range bytes, Buffer data) {
  const auto pass = co_await Enter(
      open, request, {Kind::kWriteback, Access::kExclusive, bytes});
  Status status = pass.status();
  for (const Range part : open.gate->TrustedParts(bytes)) {
    if (!status.ok()) break;
    // The kernel's size may be from before a truncation.
    status = co_await context.client.writer().Write(
        open.inode->id, part.begin, PartOf(data, bytes.begin, part),
        Where::kWithinSize);
  }
  if (status.ok()) {
    fuse_reply_write(request.Take(), bytes.length());
  } else {
    // The kernel forgets such an error if it came during an invalidation.
    context.client.ReportLoss(*open.inode, status);
  }
  co_return status;
}

Task<Status> ReadOnce(Context& context, Request& request, Range bytes,
                      fuse_file_info file) {
  const OpenFile open = context.files.at(file.fh);
  const bool bypass = BypassesCache(file);
  const bool direct = bypass && Has(file, O_DIRECT);
  CO_ASSIGN_OR_RETURN(
      const FileGate::Pass pass,
      co_await Enter(open, request,
                     {.kind = bypass ? Kind::kUncached : Kind::kCachedRead,
                      .access = direct ? Access::kShared : Access::kRead,
                      .bytes = bytes,
                      .event = FileEvent::READ}));
  std::optional<OrphanWatch> watch;
  if (!bypass && model::IsOffline(open.inode->record)) {
    watch.emplace(context.executor, request.caller().pid,
                  [&request] { request.cancellation()->Cancel(); });
  }
  CO_ASSIGN_OR_RETURN(
      const Buffer data,
      co_await context.client.reader().Read(
          open.inode->id, bytes,
          {.keep = bypass && !direct,
           .update_atime = context.update_atime && !Has(file, O_NOATIME),
           .cancellation = request.cancellation()}));
  // From a short READ the kernel may learn a smaller size.
  if (!bypass && data.size() < bytes.length()) {
    open.gate->size().OnOffered(open.inode->size_bytes());
  }
  if (bypass) {  // Its caller is waiting, and the pages are there already.
    fuse_reply_buf(request.Take(), data.data(), data.size());
  } else {
    co_await context.kernel.ReplyData(request.Take(), data);
  }
  co_return OkStatus();
}

Task<Status> TryToWrite(Context& context, Request& request,
                        uint64_t offset_bytes, Buffer data, fuse_file_info file,
                        bool drop_setid) {
  const OpenFile open = context.files.at(file.fh);
  const InodeId id = open.inode->id;
  const Range bytes = {offset_bytes, offset_bytes + data.size()};
  if (file.writepage != 0) {
    co_return co_await WriteMapped(context, request, open, bytes,
                                   std::move(data));
  }
  CO_RETURN_IF_ERROR(open.CheckIntact());

  mdc::Client& client = context.client;
  const bool bypass = BypassesCache(file);
  const bool append = bypass && Has(file, O_APPEND);
  const bool direct = bypass && Has(file, O_DIRECT);
  FileGate::Pass pass;
  if (direct && !append) {
    CO_RETURN_IF_ERROR(
        co_await DropPrivileges(context, request, id, drop_setid));
    CO_ASSIGN_OR_RETURN(
        pass, co_await WriteDirect(context, request, open, bytes, data));
  } else {
    CO_ASSIGN_OR_RETURN(
        pass, co_await Enter(
                  open, request,
                  {.kind = bypass ? Kind::kDirectWrite : Kind::kCachedWrite,
                   .bytes = bytes,
                   .append = append,
                   .event = FileEvent::WRITE}));
    CO_RETURN_IF_ERROR(
        co_await DropPrivileges(context, request, id, drop_setid));
    CO_RETURN_IF_ERROR(co_await client.writer().Write(
        id, offset_bytes, std::move(data),
        append ? Where::kAtEnd : Where::kAtOffset));
  }
  // After a cached write, the kernel asks for this itself.
  if ((bypass && Has(file, O_DSYNC)) || (direct && append)) {
    CO_RETURN_IF_ERROR(co_await client.Sync(id, !Has(file, O_SYNC)));
    CO_RETURN_IF_ERROR(open.CheckIntact());
  }
  if (bypass) {
    open.gate->size().OnGrownDirectly(bytes, request.caller().pid);
  } else {
    open.gate->size().OnGrown(bytes.end);
  }
  fuse_reply_write(request.Take(), bytes.length());
  co_return OkStatus();
}

}  // namespace

Status OpenFile::CheckNotRevoked() const {
  const bool lost_data =
      writable && inode->file().revocations != revocations_before;
  return lost_data || client->locks().HasLost(handle) ? PosixError(EIO)
                                                      : OkStatus();
}

Status OpenFile::CheckIntact() const {
  return inode->file().failures == failures_before ? CheckNotRevoked()
                                                   : PosixError(EIO);
}

Task<Status> Open(Context& context, Request& request, InodeId id,
                  fuse_file_info file) {
  CO_RETURN_IF_ERROR(co_await OpenHandle(context, request, id, file));
  if (fuse_reply_open(request.Take(), &file) != 0) Release(context, file.fh);
  co_return OkStatus();
}

Task<Status> OpenHandle(Context& context, Request& request, InodeId id,
                        fuse_file_info& file) {
  const int access = file.flags & O_ACCMODE;
  OpenFile open = {.mappable = access == O_RDWR,
                   .writable = access != O_RDONLY};
  CO_ASSIGN_OR_RETURN(open.inode, co_await context.client.cache().Open(id));
  open.client = &context.client;
  open.failures_before = open.inode->file().failures;
  open.revocations_before = open.inode->file().revocations;
  // The kernel would append at its own, possibly stale, end of the file. Only a
  // write that bypasses its cache can be moved to the true one.
  open.cached = access != O_WRONLY && !Has(file, O_APPEND) &&
                !Has(file, O_DIRECT) && context.kernel.can_probe();
  open.gate = context.cache.GateOf(id);
  open.gate->AddHandle(open.cached, open.mappable);
  file.fh = open.handle = ++context.last_handle;
  file.direct_io = open.cached ? 0 : 1;
  file.keep_cache = 1;
  context.files[file.fh] = open;

  if (!open.mappable || !open.gate->must_vet_mappable()) co_return OkStatus();
  const Status status =
      (co_await Enter(open, request,
                      {.kind = Kind::kOpen, .event = FileEvent::WRITE}))
          .status();
  if (!status.ok()) Release(context, file.fh);
  co_return status;
}

void Release(Context& context, uint64_t handle) {
  const OpenFile open = std::move(context.files.extract(handle).mapped());
  context.client.locks().DropHandle(open.inode->id, handle);
  open.gate->RemoveHandle(open.cached, open.mappable);
  context.client.cache().Close(*open.inode);
}

Task<Status> Flush(Context& context, Request& request, fuse_file_info file) {
  const OpenFile open = context.files.at(file.fh);
  open.gate->size().OnRequest(request.caller().pid, /*all=*/false);
  CO_RETURN_IF_ERROR(co_await context.client.locks().DropOwner(
      open.inode->id, file.lock_owner));
  if (!open.writable) co_return OkStatus();
  if (!context.client.revoked()) CO_RETURN_IF_ERROR(context.client.status());
  co_return open.CheckIntact();
}

Task<Status> Read(Context& context, Request& request, Range bytes,
                  fuse_file_info file) {
  Status status = co_await ReadOnce(context, request, bytes, file);
  // The second time it waits at the gate, until the node has joined again.
  if (status.ok() || !context.client.revoked()) co_return status;
  co_return co_await ReadOnce(context, request, bytes, file);
}

Task<Status> Write(Context& context, Request& request, uint64_t offset_bytes,
                   Buffer data, fuse_file_info file, bool drop_setid) {
  const pid_t thread = request.caller().pid;
  Status status = co_await TryToWrite(context, request, offset_bytes,
                                      std::move(data), file, drop_setid);
  // On success it has been answered, and the handle may be gone.
  if (!status.ok() && BypassesCache(file) && Has(file, O_DIRECT))
    context.files.at(file.fh).failed_writers.insert(thread);
  co_return status;
}

Task<Status> Sync(Context& context, Request& request, uint64_t handle,
                  bool data_only) {
  const OpenFile open = context.files.at(handle);
  // Any access has other nodes write what they have dirtied.
  StatusOr<FileGate::Pass> entered = co_await Enter(
      open, request, {.kind = Kind::kUncached, .access = Access::kRead});
  if (!open.CheckNotRevoked().ok()) context.client.OnLossTold(open.inode->id);
  CO_ASSIGN_OR_RETURN(FileGate::Pass pass, std::move(entered));
  Status status = co_await context.client.Sync(open.inode->id, data_only);
  status.Update(open.CheckIntact());
  if (!status.ok()) {
    // Or the kernel would go on showing bytes that no other node can see.
    pass = {};
    (co_await Enter(open, request, {Kind::kPurge, Access::kRead, kWholeFile}))
        .IgnoreError();
  }
  co_return status;
}

Task<Status> Allocate(Context& context, Request& request, uint64_t handle,
                      Range bytes, int mode) {
  using Allocation = mdc::FileWriter::Allocation;
  const bool keep_size = (mode & FALLOC_FL_KEEP_SIZE) != 0;
  Allocation how = Allocation::kReserve;
  switch (mode & ~FALLOC_FL_KEEP_SIZE) {
    case 0:
      break;
    case FALLOC_FL_PUNCH_HOLE:
      how = Allocation::kPunch;
      break;
    case FALLOC_FL_ZERO_RANGE:
      how = Allocation::kZero;
      break;
    default:
      co_return PosixError(EOPNOTSUPP);
  }
  const OpenFile open = context.files.at(handle);
  CO_ASSIGN_OR_RETURN(
      const FileGate::Pass pass,
      co_await Enter(open, request,
                     {.kind = Kind::kResize, .event = FileEvent::WRITE}));
  CO_RETURN_IF_ERROR(co_await context.client.writer().Allocate(
      open.inode->id, bytes, how, keep_size));
  if (!keep_size) open.gate->size().OnGrown(bytes.end);
  fuse_reply_err(request.Take(), 0);
  co_return OkStatus();
}

Task<Status> Seek(Context& context, Request& request, uint64_t handle,
                  off_t offset, int whence) {
  if (whence != SEEK_DATA && whence != SEEK_HOLE) co_return PosixError(EINVAL);
  const OpenFile open = context.files.at(handle);
  // The kernel does not write back first what was stored through a mapping.
  const Kind kind =
      open.gate->has_mappable_handles() ? Kind::kPurge : Kind::kUncached;
  CO_ASSIGN_OR_RETURN(const FileGate::Pass pass,
                      co_await Enter(open, request,
                                     {.kind = kind,
                                      .access = Access::kRead,
                                      .bytes = kWholeFile,
                                      .event = FileEvent::READ}));
  CO_ASSIGN_OR_RETURN(const uint64_t found,
                      co_await context.client.reader().Seek(
                          open.inode->id, offset, whence == SEEK_DATA));
  fuse_reply_lseek(request.Take(), static_cast<off_t>(found));
  co_return OkStatus();
}

}  // namespace covey::fuse
