#include <sys/statvfs.h>

#include <cerrno>

#include "fuse/handlers.h"
#include "model/acl.h"
#include "model/inode.h"

namespace covey::fuse {
namespace {

using Size = KernelCache::Size;
using Kind = FileGate::Kind;

// About what a file's records take in the store.
constexpr uint64_t kBytesPerInode = 512;

void ReplyAttributes(Request& request, const fuse_entry_param& entry) {
  fuse_reply_attr(request.Take(), &entry.attr, entry.attr_timeout);
}

Status ReplyXattr(Request& request, const std::string& bytes, size_t room) {
  if (room == 0) {
    fuse_reply_xattr(request.Take(), bytes.size());
  } else if (room < bytes.size()) {
    return PosixError(ERANGE);
  } else {
    fuse_reply_buf(request.Take(), bytes.data(), bytes.size());
  }
  return OkStatus();
}

// A gate waits for the probe, so the probe must wait neither for the gate nor
// for any other inode's tokens.
Task<Status> AnswerProbe(Context& context, Request& request, InodeId id) {
  struct stat attributes = {};
  if (id == model::kRootInode) {
    // Only for the permission check. The invalidation makes the kernel drop it.
    context.connection.InvalidateInode(id);
    attributes.st_mode = S_IFDIR;
  } else {
    CO_ASSIGN_OR_RETURN(const mdc::Held held,
                        co_await context.client.attributes().Get(id));
    attributes = held->Stat();
  }
  fuse_reply_attr(request.Take(), &attributes, 0);
  co_return OkStatus();
}

proto::SetAttributes ChangeOf(InodeId id, const struct stat& to, uint32_t valid,
                              const proto::Time& now) {
  const auto has = [valid](uint32_t bits) { return (valid & bits) != 0; };
  proto::SetAttributes change;
  change.set_inode(id);
  if (has(FATTR_MODE)) change.set_mode(to.st_mode);
  if (has(FATTR_UID)) change.set_uid(to.st_uid);
  if (has(FATTR_GID)) change.set_gid(to.st_gid);
  if (has(FATTR_ATIME)) {
    *change.mutable_atime() =
        has(FATTR_ATIME_NOW) ? now : model::TimeOfStamp(to.st_atim);
  }
  if (has(FATTR_MTIME)) {
    *change.mutable_mtime() =
        has(FATTR_MTIME_NOW) ? now : model::TimeOfStamp(to.st_mtim);
  }
  return change;
}

// Whether set-group-ID goes although the group may not execute.
Task<StatusOr<bool>> LosesSetgid(Context& context, Request& request,
                                 InodeId id) {
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await context.client.cache().Acquire(id, tokens::Read(mdc::kAttr), {},
                                              request.cancellation()));
  co_return (held->record.mode() & S_ISGID) != 0 &&
      request.IsOutside(held->record.gid());
}

// When an asynchronous direct write beyond the kernel's size fails, the kernel
// truncates the file to that size. It may be long out of date, and other nodes'
// data would go. The request is like any other, so this goes by what came
// before.
Task<bool> IsUndoOfWrite(Context& context, InodeId id, uint64_t handle,
                         pid_t thread, uint64_t size_bytes) {
  if (context.files.at(handle).failed_writers.erase(thread) == 0)
    co_return false;
  co_return (co_await context.kernel.PeekSize(id)).value_or(size_bytes) ==
      size_bytes;
}

}  // namespace

Task<StatusOr<FileGate::Pass>> SettleSize(Context& context, Request& request,
                                          InodeId id) {
  const auto gate = context.cache.FindGate(id);
  if (!gate || !gate->has_cached_handles()) co_return FileGate::Pass();
  gate->size().OnRequest(request.caller().pid, /*all=*/false);
  {
    CO_ASSIGN_OR_RETURN(
        const mdc::Held held,
        co_await context.client.attributes().Get(id, request.cancellation()));
    if (!context.cache.MustRefreshSize(*held)) co_return FileGate::Pass();
  }
  co_return co_await context.cache.GateOf(id)->Enter(
      {.kind = Kind::kAttributes,
       .access = mdc::Access::kRead,
       .thread = request.caller().pid},
      request.cancellation());
}

Task<Status> GetAttributes(Context& context, Request& request, InodeId id) {
  if (SizeProbe::IsProbe(request.caller().pid)) {
    co_return co_await AnswerProbe(context, request, id);
  }
  CO_ASSIGN_OR_RETURN(const FileGate::Pass pass,
                      co_await SettleSize(context, request, id));
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await context.client.attributes().Get(id, request.cancellation()));
  ReplyAttributes(request, context.cache.Describe(*held, Size::kOffered,
                                                  request.caller().pid));
  co_return OkStatus();
}

Task<Status> SetAttributes(Context& context, Request& request, InodeId id,
                           struct stat to, uint32_t valid, uint64_t handle) {
  mdc::Client& client = context.client;
  const pid_t thread = request.caller().pid;

  const bool truncates = (valid & FATTR_SIZE) != 0;
  const bool chowns = (valid & (FATTR_UID | FATTR_GID)) != 0;
  const bool told_to_drop = (valid & FATTR_KILL_SUIDGID) != 0;
  FileGate::Pass pass;
  if (truncates && (valid & FATTR_FH) != 0 &&
      co_await IsUndoOfWrite(context, id, handle, thread, to.st_size)) {
    CO_ASSIGN_OR_RETURN(pass, co_await context.cache.GateOf(id)->Enter(
                                  {.kind = Kind::kResize, .thread = thread},
                                  request.cancellation()));
    CO_ASSIGN_OR_RETURN(const mdc::Held held, co_await client.attributes().Get(
                                                  id, request.cancellation()));
    // The kernel ignores an error, and a program must not be told that it
    // worked.
    if (std::cmp_not_equal(held->size_bytes(), to.st_size))
      co_return PosixError(EAGAIN);
  } else if (truncates) {
    CO_ASSIGN_OR_RETURN(
        pass, co_await context.cache.GateOf(id)->Enter(
                  {.kind = Kind::kResize,
                   .thread = thread,
                   .event = to.st_size == 0 ? proto::FileEvent::EMPTY
                                            : proto::FileEvent::TRUNCATE},
                  request.cancellation()));
    if ((valid & FATTR_FH) != 0) {
      CO_RETURN_IF_ERROR(context.files.at(handle).CheckNotRevoked());
    }
    CO_RETURN_IF_ERROR(
        co_await DropPrivileges(context, request, id, told_to_drop));
    CO_RETURN_IF_ERROR(co_await client.writer().Truncate(id, to.st_size));
  } else {
    CO_ASSIGN_OR_RETURN(pass, co_await SettleSize(context, request, id));
  }

  proto::SetAttributes change = ChangeOf(id, to, valid, client.Now());
  // The kernel sends a request for nothing when a write or chown(-1, -1) should
  // drop privileges. Root's write to a file with capabilities looks the same.
  const bool empty =
      (valid & ~(FATTR_FH | FATTR_CTIME | FATTR_KILL_SUIDGID)) == 0;
  if (chowns || empty) {
    change.set_drop_capabilities(true);
    change.set_drop_setid(true);
    CO_ASSIGN_OR_RETURN(const bool outsider,
                        co_await LosesSetgid(context, request, id));
    change.set_outsider(outsider);
  }
  // After a truncation, it is too late to give up.
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await client.attributes().Set(
          std::move(change), truncates ? nullptr : request.cancellation()));
  ReplyAttributes(request,
                  context.cache.Describe(*held, Size::kImposed, thread));
  co_return OkStatus();
}

Task<Status> DropPrivileges(Context& context, Request& request, InodeId id,
                            bool drop_setid) {
  mdc::Attributes& attributes = context.client.attributes();
  proto::SetAttributes change;
  {
    CO_ASSIGN_OR_RETURN(const mdc::Held held,
                        co_await attributes.GetXattrs(id));
    const uint32_t mode = held->record.mode();
    change.set_drop_setid(drop_setid && (mode & (S_ISUID | S_ISGID)) != 0);
    change.set_drop_capabilities(
        held->FindXattr(model::kCapabilities).has_value());
  }
  if (!change.drop_setid() && !change.drop_capabilities()) co_return OkStatus();
  change.set_inode(id);
  CO_ASSIGN_OR_RETURN(const bool outsider,
                      co_await LosesSetgid(context, request, id));
  change.set_outsider(outsider);
  const Status status = (co_await attributes.Set(std::move(change))).status();
  context.connection.InvalidateInode(id);
  co_return status;
}

Task<Status> ReadLink(Context& context, Request& request, InodeId id) {
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await context.client.cache().Acquire(
                          id, {}, {}, request.cancellation()));
  fuse_reply_readlink(request.Take(), held->record.target().c_str());
  co_return OkStatus();
}

Task<Status> GetXattr(Context& context, Request& request, InodeId id,
                      std::string name, size_t room) {
  // The root's ACL. The kernel does not cache this answer, and the probe's
  // capability overrides it.
  if (SizeProbe::IsProbe(request.caller().pid)) co_return PosixError(EACCES);
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await context.client.attributes().GetXattrs(
                          id, request.cancellation()));
  const std::optional<std::string> value = held->FindXattr(name);
  if (value) co_return ReplyXattr(request, *value, room);
  fuse_reply_err(request.Take(), ENODATA);
  co_return OkStatus();
}

Task<Status> ListXattrs(Context& context, Request& request, InodeId id,
                        size_t room) {
  CO_ASSIGN_OR_RETURN(const mdc::Held held,
                      co_await context.client.attributes().GetXattrs(
                          id, request.cancellation()));
  std::string names;
  for (const auto& [name, value] : held->xattrs.value()) {
    if (request.caller().uid == 0 || !name.starts_with("trusted.")) {
      names.append(name).push_back('\0');
    }
  }
  co_return ReplyXattr(request, names, room);
}

Task<Status> SetXattr(Context& context, Request& request,
                      proto::SetXattr change) {
  const std::string& name = change.name();
  if (!name.starts_with("user.") && !name.starts_with("trusted.") &&
      !name.starts_with("security.") && !model::IsAclName(name)) {
    co_return PosixError(EOPNOTSUPP);
  }
  if (name == model::kAccessAcl) {
    CO_ASSIGN_OR_RETURN(const bool outsider,
                        co_await LosesSetgid(context, request, change.inode()));
    change.set_outsider(outsider);
  }
  co_return co_await context.client.attributes().SetXattr(
      std::move(change), request.cancellation());
}

Task<Status> StatFilesystem(Context& context, Request& request) {
  CO_ASSIGN_OR_RETURN(const proto::Usage usage,
                      co_await context.client.GetUsage());
  struct statvfs info = {};
  info.f_bsize = info.f_frsize = kBlockBytes;
  info.f_blocks = usage.total_blocks();
  info.f_bfree = info.f_bavail = usage.free_blocks();
  info.f_ffree = info.f_favail =
      usage.free_blocks() * (kBlockBytes / kBytesPerInode);
  info.f_files = usage.inodes() + info.f_ffree;
  info.f_namemax = model::kMaxNameBytes;
  fuse_reply_statfs(request.Take(), &info);
  co_return OkStatus();
}

}  // namespace covey::fuse
