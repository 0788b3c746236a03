// Copies each request's arguments out of libfuse's buffer, and starts its
// handler.
#include <sys/xattr.h>
#include <unistd.h>

#include <csignal>

#include "fuse/handlers.h"

namespace covey::fuse {
namespace {

using File = fuse_file_info*;
using Name = const char*;

Context& ContextOf(fuse_req_t request) {
  return *static_cast<Context*>(fuse_req_userdata(request));
}

// The fixed part of the request, for flags that libfuse 3.14 does not pass on.
template <typename Body>
const Body& BodyOf(fuse_req_t request) {
  return *reinterpret_cast<const Body*>(
      &ContextOf(request).connection.header() + 1);
}

template <typename... Parameters, typename... Arguments>
void Run(fuse_req_t raw,
         Task<Status> (*handler)(Context&, Request&, Parameters...),
         Arguments&&... arguments) {
  Context& context = ContextOf(raw);
  // The handler is called, and copies its arguments, before this returns.
  context.requests.Run(raw, context.connection.header(), [&](Request& request) {
    return handler(context, request, std::forward<Arguments>(arguments)...);
  });
}

// A gate may be waiting for such a thread, which probes the kernel.
bool IsOwnThread(pid_t thread) { return tgkill(getpid(), thread, 0) == 0; }

template <typename... Parameters>
Task<Status> Persist(Context& context, Request& request,
                     Task<Status> (*handler)(Context&, Request&, Parameters...),
                     Parameters... arguments) {
  while (true) {
    Status status = co_await handler(context, request, arguments...);
    if (ErrnoOf(status) != EIO || !context.client.revoked() ||
        IsOwnThread(request.caller().pid) || request.get() == nullptr) {
      co_return status;
    }
    CO_RETURN_IF_ERROR(
        co_await context.client.WaitWhileRevoked(request.cancellation()));
  }
}

// For a request that can start again if the node is fenced meanwhile. One that
// locks pages cannot: the client restarts only once they are gone.
template <typename... Parameters, typename... Arguments>
void RunPatiently(fuse_req_t raw,
                  Task<Status> (*handler)(Context&, Request&, Parameters...),
                  Arguments&&... arguments) {
  Run(raw, Persist<Parameters...>, handler,
      std::forward<Arguments>(arguments)...);
}

proto::SetXattr XattrChange(InodeId id, Name name) {
  proto::SetXattr change;
  change.set_inode(id);
  change.set_name(name);
  return change;
}

Range BytesAt(off_t offset, uint64_t length) {
  return {static_cast<uint64_t>(offset), offset + length};
}

void AddNameOperations(fuse_lowlevel_ops& ops) {
  using NewInode = mdc::Names::NewInode;
  ops.lookup = [](fuse_req_t r, fuse_ino_t directory, Name name) {
    RunPatiently(r, Lookup, directory, name);
  };
  ops.forget = [](fuse_req_t r, fuse_ino_t id, uint64_t count) {
    ContextOf(r).cache.Forget(id, count);
    fuse_reply_none(r);
  };
  ops.mknod = [](fuse_req_t r, fuse_ino_t directory, Name name, mode_t mode,
                 dev_t device) {
    RunPatiently(r, Make, directory, name,
                 NewInode{.mode = mode, .device = device});
  };
  ops.mkdir = [](fuse_req_t r, fuse_ino_t directory, Name name, mode_t mode) {
    RunPatiently(r, Make, directory, name, NewInode{.mode = S_IFDIR | mode});
  };
  ops.symlink = [](fuse_req_t r, Name target, fuse_ino_t directory, Name name) {
    RunPatiently(r, Make, directory, name,
                 NewInode{.mode = S_IFLNK | ACCESSPERMS, .target = target});
  };
  ops.create = [](fuse_req_t r, fuse_ino_t directory, Name name, mode_t mode,
                  File file) {
    RunPatiently(r, Create, directory, name, mode, *file);
  };
  ops.link = [](fuse_req_t r, fuse_ino_t id, fuse_ino_t directory, Name name) {
    proto::Link link;
    link.set_directory(directory);
    link.set_name(name);
    link.set_inode(id);
    RunPatiently(r, Link, link);
  };
  ops.unlink = [](fuse_req_t r, fuse_ino_t directory, Name name) {
    RunPatiently(r, Remove, directory, name, false);
  };
  ops.rmdir = [](fuse_req_t r, fuse_ino_t directory, Name name) {
    RunPatiently(r, Remove, directory, name, true);
  };
  ops.rename = [](fuse_req_t r, fuse_ino_t from, Name from_name, fuse_ino_t to,
                  Name to_name, unsigned flags) {
    proto::Rename rename;
    rename.set_from_directory(from);
    rename.set_from_name(from_name);
    rename.set_to_directory(to);
    rename.set_to_name(to_name);
    RunPatiently(r, Rename, rename, flags);
  };
}

void AddDirectoryOperations(fuse_lowlevel_ops& ops) {
  ops.opendir = [](fuse_req_t r, fuse_ino_t, File file) {
    OpenListing(ContextOf(r), r, *file);
  };
  ops.releasedir = [](fuse_req_t r, fuse_ino_t, File file) {
    ContextOf(r).directories.erase(file->fh);
    fuse_reply_err(r, 0);
  };
  ops.readdir = [](fuse_req_t r, fuse_ino_t id, size_t room, off_t after,
                   File file) {
    RunPatiently(r, List, id, file->fh, after, room, false);
  };
  ops.readdirplus = [](fuse_req_t r, fuse_ino_t id, size_t room, off_t after,
                       File file) {
    RunPatiently(r, List, id, file->fh, after, room, true);
  };
  ops.fsyncdir = [](fuse_req_t r, fuse_ino_t id, int, File file) {
    Run(r, SyncDirectory, id, file->fh);
  };
}

void AddAttributeOperations(fuse_lowlevel_ops& ops) {
  ops.getattr = [](fuse_req_t r, fuse_ino_t id, File) {
    RunPatiently(r, GetAttributes, id);
  };
  ops.setattr = [](fuse_req_t r, fuse_ino_t id, struct stat* to, int set,
                   File file) {
    // libfuse passes on the kernel's bits under its own names.
    // NOLINTNEXTLINE(misc-redundant-expression)
    static_assert(FUSE_SET_ATTR_KILL_SUID == FATTR_KILL_SUIDGID);
    // It clears FATTR_FH, and passes a file instead.
    const uint32_t valid = set | (file != nullptr ? FATTR_FH : 0);
    const uint64_t handle = file != nullptr ? file->fh : 0;
    // The kernel holds back writeback until a truncation is answered.
    if ((valid & FATTR_SIZE) != 0) {
      Run(r, SetAttributes, id, *to, valid, handle);
    } else {
      RunPatiently(r, SetAttributes, id, *to, valid, handle);
    }
  };
  ops.readlink = [](fuse_req_t r, fuse_ino_t id) {
    RunPatiently(r, ReadLink, id);
  };
  ops.getxattr = [](fuse_req_t r, fuse_ino_t id, Name name, size_t room) {
    RunPatiently(r, GetXattr, id, name, room);
  };
  ops.listxattr = [](fuse_req_t r, fuse_ino_t id, size_t room) {
    RunPatiently(r, ListXattrs, id, room);
  };
  ops.setxattr = [](fuse_req_t r, fuse_ino_t id, Name name, const char* value,
                    size_t size, int flags) {
    proto::SetXattr change = XattrChange(id, name);
    change.set_value(value, size);
    change.set_must_be_new((flags & XATTR_CREATE) != 0);
    change.set_must_exist((flags & XATTR_REPLACE) != 0);
    RunPatiently(r, SetXattr, change);
  };
  ops.removexattr = [](fuse_req_t r, fuse_ino_t id, Name name) {
    RunPatiently(r, SetXattr, XattrChange(id, name));
  };
  ops.statfs = [](fuse_req_t r, fuse_ino_t) {
    RunPatiently(r, StatFilesystem);
  };
}

// There is no copy_file_range: the kernel then copies with reads and writes.
void AddFileOperations(fuse_lowlevel_ops& ops) {
  ops.open = [](fuse_req_t r, fuse_ino_t id, File file) {
    RunPatiently(r, Open, id, *file);
  };
  ops.release = [](fuse_req_t r, fuse_ino_t, File file) {
    Release(ContextOf(r), file->fh);
    fuse_reply_err(r, 0);
  };
  ops.flush = [](fuse_req_t r, fuse_ino_t, File file) { Run(r, Flush, *file); };
  ops.read = [](fuse_req_t r, fuse_ino_t, size_t size, off_t offset,
                File file) { Run(r, Read, BytesAt(offset, size), *file); };
  ops.write = [](fuse_req_t r, fuse_ino_t, const char* bytes, size_t size,
                 off_t offset, File file) {
    const uint32_t flags = BodyOf<fuse_write_in>(r).write_flags;
    Run(r, Write, offset, ContextOf(r).connection.Keep(bytes, size), *file,
        (flags & FUSE_WRITE_KILL_SUIDGID) != 0);
  };
  ops.fsync = [](fuse_req_t r, fuse_ino_t, int data_only, File file) {
    Run(r, Sync, file->fh, data_only != 0);
  };
  ops.fallocate = [](fuse_req_t r, fuse_ino_t, int mode, off_t offset,
                     off_t length, File file) {
    Run(r, Allocate, file->fh, BytesAt(offset, length), mode);
  };
  ops.lseek = [](fuse_req_t r, fuse_ino_t, off_t offset, int whence,
                 File file) { Run(r, Seek, file->fh, offset, whence); };
}

void AddLockOperations(fuse_lowlevel_ops& ops) {
  ops.getlk = [](fuse_req_t r, fuse_ino_t id, File file, struct flock* lock) {
    RunPatiently(r, TestLock, id, *file, *lock);
  };
  ops.setlk = [](fuse_req_t r, fuse_ino_t id, File file, struct flock* lock,
                 int wait) {
    RunPatiently(r, SetLock, id, *file, *lock, wait != 0);
  };
  ops.flock = [](fuse_req_t r, fuse_ino_t id, File file, int how) {
    RunPatiently(r, Flock, id, *file, how);
  };
}

}  // namespace

const fuse_lowlevel_ops& Operations() {
  static const fuse_lowlevel_ops kOperations = [] {
    fuse_lowlevel_ops ops = {};
    AddNameOperations(ops);
    AddDirectoryOperations(ops);
    AddAttributeOperations(ops);
    AddFileOperations(ops);
    AddLockOperations(ops);
    return ops;
  }();
  return kOperations;
}

}  // namespace covey::fuse
