#include <fcntl.h>

#include <cerrno>
#include <cstdio>

#include "fuse/handlers.h"

namespace covey::fuse {
namespace {

using Size = KernelCache::Size;

// Beyond this a listing would only push other inodes out of the caches.
constexpr uint64_t kMostEntriesWithAttributes = 65536;

void ReplyEntry(Context& context, Request& request,
                const fuse_entry_param& entry) {
  if (fuse_reply_entry(request.Take(), &entry) != 0) {
    context.cache.Forget(entry.ino, 1);
  }
}

Task<StatusOr<mdc::Held>> MakeInode(Context& context, Request& request,
                                    InodeId directory, std::string name,
                                    mdc::Names::NewInode inode) {
  inode.umask = request.caller().umask;
  inode.uid = request.caller().uid;
  inode.gid = request.caller().gid;
  return context.client.names().Create(
      directory, std::move(name), std::move(inode), request.cancellation());
}

// An NFS server finds an inode, or its parent, by number.
Task<Status> LookupByNumber(Context& context, Request& request, InodeId id,
                            bool parent) {
  mdc::Attributes& attributes = context.client.attributes();
  CO_ASSIGN_OR_RETURN(mdc::Held held,
                      co_await attributes.Get(id, request.cancellation()));
  if (parent) {
    id = std::exchange(held, {})->record.parent();
    CO_ASSIGN_OR_RETURN(held,
                        co_await attributes.Get(id, request.cancellation()));
  }
  ReplyEntry(context, request,
             context.cache.Introduce(0, nullptr, held.inode.get(),
                                     Size::kOffered, request.caller().pid));
  co_return OkStatus();
}

// Another node has made the name since the kernel looked. The kernel takes the
// file for new, so it neither checks permission nor truncates.
Task<StatusOr<mdc::Held>> OpenWinner(Context& context, Request& request,
                                     InodeId directory, const std::string& name,
                                     int flags) {
  mdc::Client& client = context.client;
  CO_ASSIGN_OR_RETURN(
      const mdc::InodePtr inode,
      co_await client.names().Lookup(directory, name, request.cancellation()));
  if (!inode) co_return PosixError(ENOENT);
  const proto::Inode& record = inode->record;
  const uid_t uid = request.caller().uid;
  constexpr uint32_t kOwnerMay = S_IRUSR | S_IWUSR;
  // ESTALE has the kernel look again, once, and do all that itself.
  if (!model::IsRegular(record) ||
      !(uid == 0 ||
        (uid == record.uid() && (record.mode() & kOwnerMay) == kOwnerMay))) {
    co_return PosixError(ESTALE);
  }
  FileGate::Pass pass;
  if ((flags & O_TRUNC) != 0) {
    CO_ASSIGN_OR_RETURN(pass, co_await context.cache.GateOf(inode->id)->Enter(
                                  {.kind = FileGate::Kind::kResize,
                                   .event = proto::FileEvent::EMPTY},
                                  request.cancellation()));
    CO_RETURN_IF_ERROR(
        co_await DropPrivileges(context, request, inode->id, uid != 0));
    CO_RETURN_IF_ERROR(co_await client.writer().Truncate(inode->id, 0));
  }
  co_return co_await client.attributes().Get(inode->id, request.cancellation());
}

// The reply to one READDIR or READDIRPLUS.
class ListingReply {
 public:
  ListingReply(Context& context, Request& request, size_t room, bool plus)
      : context_(context), request_(request), plus_(plus), bytes_(room, '\0') {}

  // Returns false if there is no room. `directory` is 0 if the kernel is not to
  // be told of the inode.
  bool Add(InodeId directory, const std::string& name,
           const model::Entry& entry) {
    const auto add = [&](char* to, size_t room, const fuse_entry_param& param) {
      const auto next = static_cast<off_t>(entry.cookie);
      return plus_ ? fuse_add_direntry_plus(request_.get(), to, room,
                                            name.c_str(), &param, next)
                   : fuse_add_direntry(request_.get(), to, room, name.c_str(),
                                       &param.attr, next);
    };
    fuse_entry_param param = {};
    const size_t size = add(nullptr, 0, param);
    if (size > bytes_.size() - used_) return false;
    param.attr.st_ino = entry.inode;
    param.attr.st_mode = entry.type;
    if (const mdc::InodePtr inode =
            directory == 0 ? nullptr
                           : context_.client.cache().Peek(
                                 entry.inode, mdc::kAttributeTokens)) {
      inode->NoteName(directory, name);
      param = context_.cache.Introduce(directory, &name, inode.get(),
                                       Size::kOffered, request_.caller().pid);
      introduced_.push_back(entry.inode);
    }
    used_ += add(&bytes_[used_], size, param);
    return true;
  }

  void Send() {
    if (fuse_reply_buf(request_.Take(), bytes_.data(), used_) == 0) return;
    for (const InodeId id : introduced_) context_.cache.Forget(id, 1);
  }

 private:
  Context& context_;
  Request& request_;
  const bool plus_;
  std::string bytes_;
  size_t used_ = 0;
  std::vector<InodeId> introduced_;
};

}  // namespace

Task<Status> Lookup(Context& context, Request& request, InodeId directory,
                    std::string name) {
  if (name == "." || name == "..") {
    co_return co_await LookupByNumber(context, request, directory,
                                      name == "..");
  }
  CO_ASSIGN_OR_RETURN(const mdc::InodePtr inode,
                      co_await context.client.names().Lookup(
                          directory, name, request.cancellation()));
  ReplyEntry(context, request,
             context.cache.Introduce(directory, &name, inode.get(),
                                     Size::kOffered, request.caller().pid));
  co_return OkStatus();
}

Task<Status> Make(Context& context, Request& request, InodeId directory,
                  std::string name, mdc::Names::NewInode inode) {
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await MakeInode(context, request, directory, name, std::move(inode)));
  ReplyEntry(context, request,
             context.cache.Introduce(directory, &name, held.inode.get(),
                                     Size::kImposed, request.caller().pid));
  co_return OkStatus();
}

Task<Status> Create(Context& context, Request& request, InodeId directory,
                    std::string name, mode_t mode, fuse_file_info file) {
  StatusOr<mdc::Held> held;
  while (true) {
    held =
        co_await MakeInode(context, request, directory, name, {.mode = mode});
    if (ErrnoOf(held.status()) != EEXIST || (file.flags & O_EXCL) != 0) break;
    held = co_await OpenWinner(context, request, directory, name, file.flags);
    if (ErrnoOf(held.status()) != ENOENT) break;
  }
  CO_RETURN_IF_ERROR(held.status());
  const InodeId id = held->inode->id;
  // Opening may wait for data tokens, which must come before the others.
  held = mdc::Held();
  CO_RETURN_IF_ERROR(co_await OpenHandle(context, request, id, file));
  held = co_await context.client.attributes().Get(id);
  if (!held.ok()) {
    Release(context, file.fh);
    co_return held.status();
  }
  const fuse_entry_param entry =
      context.cache.Introduce(directory, &name, held->inode.get(),
                              Size::kImposed, request.caller().pid);
  if (fuse_reply_create(request.Take(), &entry, &file) != 0) {
    Release(context, file.fh);
    context.cache.Forget(id, 1);
  }
  co_return OkStatus();
}

Task<Status> Link(Context& context, Request& request, proto::Link link) {
  // Not held on, as a gate's holder must not wait for a directory.
  CO_RETURN_IF_ERROR(
      (co_await SettleSize(context, request, link.inode())).status());
  CO_ASSIGN_OR_RETURN(
      const mdc::Held held,
      co_await context.client.names().Link(link, request.cancellation()));
  ReplyEntry(
      context, request,
      context.cache.Introduce(link.directory(), &link.name(), held.inode.get(),
                              Size::kImposed, request.caller().pid));
  co_return OkStatus();
}

Task<Status> Rename(Context& context, Request& request, proto::Rename rename,
                    unsigned flags) {
  if ((flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)) != 0) {
    co_return PosixError(EINVAL);
  }
  rename.set_no_replace((flags & RENAME_NOREPLACE) != 0);
  rename.set_exchange((flags & RENAME_EXCHANGE) != 0);
  mdc::Names& names = context.client.names();
  CO_ASSIGN_OR_RETURN(const auto moves,
                      co_await names.Rename(rename, request.cancellation()));
  context.cache.leases().OnRenamed(rename);
  for (const proto::Link& move : moves) co_await names.AnnounceMove(move);
  co_return OkStatus();
}

Task<Status> List(Context& context, Request& request, InodeId directory,
                  uint64_t handle, uint64_t after, size_t room,
                  bool with_attributes) {
  constexpr size_t kSmallestEntryBytes = sizeof(fuse_dirent) + 8;
  constexpr size_t kSmallestPlusEntryBytes = sizeof(fuse_direntplus) + 8;
  const size_t most =
      room / (with_attributes ? kSmallestPlusEntryBytes : kSmallestEntryBytes);
  const mdc::InodePtr known = context.client.cache().Peek(directory, {});
  const bool introduce =
      with_attributes &&
      (!known || known->record.entries() <= kMostEntriesWithAttributes);
  CO_ASSIGN_OR_RETURN(const mdc::Names::Listing listing,
                      co_await context.client.names().List(
                          directory, std::max(after + 1, model::kFirstCookie),
                          most + 1, introduce, request.cancellation()));
  uint64_t& end = context.directories.at(handle).end;
  if (after == 0 || end == 0) end = listing.next_cookie;

  ListingReply reply(context, request, room, with_attributes);
  if (after < 1) reply.Add(0, ".", {directory, 1, S_IFDIR});
  if (after < 2) reply.Add(0, "..", {listing.parent, 2, S_IFDIR});
  for (const auto& [name, entry] : listing.entries) {
    if (entry.cookie >= end ||
        !reply.Add(introduce ? directory : 0, name, entry)) {
      break;
    }
  }
  reply.Send();
  co_return OkStatus();
}

Task<Status> Remove(Context& context, Request& request, InodeId directory,
                    std::string name, bool is_directory) {
  proto::Remove remove;
  remove.set_directory(directory);
  remove.set_name(std::move(name));
  remove.set_is_directory(is_directory);
  return context.client.names().Remove(std::move(remove),
                                       request.cancellation());
}

void OpenListing(Context& context, fuse_req_t request, fuse_file_info file) {
  file.fh = ++context.last_handle;
  if (fuse_reply_open(request, &file) == 0) {
    context.directories[file.fh].revocations_before =
        context.client.revocations();
  }
}

Task<Status> SyncDirectory(Context& context, Request& /*request*/, InodeId id,
                           uint64_t handle) {
  CO_RETURN_IF_ERROR(co_await context.client.Sync(id, /*data_only=*/false));
  const bool intact = context.directories.at(handle).revocations_before ==
                      context.client.revocations();
  co_return intact ? OkStatus() : PosixError(EIO);
}

}  // namespace covey::fuse
