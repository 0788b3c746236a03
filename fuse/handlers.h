// What each kind of request does. operations.cc connects them to libfuse.
#pragma once

#include <optional>
#include <set>
#include <string>

#include "absl/container/node_hash_map.h"
#include "fuse/kernel_cache.h"
#include "fuse/request.h"

namespace covey::fuse {

struct OpenFile {
  mdc::InodePtr inode;
  std::shared_ptr<FileGate> gate;
  bool cached = false;
  bool mappable = false;
  bool writable = false;
  mdc::Client* client = nullptr;
  uint64_t handle = 0;
  uint64_t failures_before = 0;
  uint64_t revocations_before = 0;
  // The threads that have had an O_DIRECT write fail, and have not truncated
  // since.
  std::set<pid_t> failed_writers = {};

  // EIO for good, once the node has been fenced while a lock or unsynced data
  // depended on this file. Nothing more can be done through it.
  Status CheckNotRevoked() const;
  // Also once any data that was written while it was open has been lost.
  Status CheckIntact() const;
};

struct OpenDirectory {
  // The cookie at which its listing ends. Without one, a listing could chase
  // another node's new files for ever.
  uint64_t end = 0;
  uint64_t revocations_before = 0;
};

// What the handlers of one mount share.
struct Context {
  Executor& executor;
  Connection& connection;
  Kernel& kernel;
  KernelCache& cache;
  mdc::Client& client;
  Requests& requests;
  bool update_atime = true;

  uint64_t last_handle = 0;
  absl::node_hash_map<uint64_t, OpenFile> files = {};
  absl::node_hash_map<uint64_t, OpenDirectory> directories = {};
};

// The user data is a Context.
const fuse_lowlevel_ops& Operations();

// name_handlers.cc
Task<Status> Lookup(Context&, Request&, InodeId directory, std::string name);
Task<Status> Make(Context&, Request&, InodeId directory, std::string name,
                  mdc::Names::NewInode inode);
Task<Status> Create(Context&, Request&, InodeId directory, std::string name,
                    mode_t mode, fuse_file_info file);
Task<Status> Link(Context&, Request&, proto::Link link);
Task<Status> Rename(Context&, Request&, proto::Rename rename, unsigned flags);
Task<Status> List(Context&, Request&, InodeId directory, uint64_t handle,
                  uint64_t after, size_t room, bool with_attributes);
Task<Status> Remove(Context&, Request&, InodeId directory, std::string name,
                    bool is_directory);
void OpenListing(Context&, fuse_req_t request, fuse_file_info file);
// EIO if the node has been fenced since the directory was opened.
Task<Status> SyncDirectory(Context&, Request&, InodeId id, uint64_t handle);

// attribute_handlers.cc
Task<Status> GetAttributes(Context&, Request&, InodeId id);
Task<Status> SetAttributes(Context&, Request&, InodeId id, struct stat to,
                           uint32_t valid, uint64_t handle);
Task<Status> ReadLink(Context&, Request&, InodeId id);
Task<Status> GetXattr(Context&, Request&, InodeId id, std::string name,
                      size_t room);
Task<Status> ListXattrs(Context&, Request&, InodeId id, size_t room);
Task<Status> SetXattr(Context&, Request&, proto::SetXattr change);
Task<Status> StatFilesystem(Context&, Request&);
// Passes the gate if the kernel's size of a file must be refreshed before it is
// told the attributes.
Task<StatusOr<FileGate::Pass>> SettleSize(Context&, Request&, InodeId id);
// Before a file is changed: takes its capabilities away, and with `drop_setid`
// its set-user-ID and set-group-ID bits.
Task<Status> DropPrivileges(Context&, Request&, InodeId id, bool drop_setid);

// file_handlers.cc
Task<Status> Open(Context&, Request&, InodeId id, fuse_file_info file);
// Fills in `file`, for a reply that opens the inode.
Task<Status> OpenHandle(Context&, Request&, InodeId id, fuse_file_info& file);
void Release(Context&, uint64_t handle);
Task<Status> Flush(Context&, Request&, fuse_file_info file);
Task<Status> Read(Context&, Request&, Range bytes, fuse_file_info file);
Task<Status> Write(Context&, Request&, uint64_t offset_bytes, Buffer data,
                   fuse_file_info file, bool drop_setid);
Task<Status> Sync(Context&, Request&, uint64_t handle, bool data_only);
Task<Status> Allocate(Context&, Request&, uint64_t handle, Range bytes,
                      int mode);
Task<Status> Seek(Context&, Request&, uint64_t handle, off_t offset,
                  int whence);

// lock_handlers.cc
Task<Status> TestLock(Context&, Request&, InodeId id, fuse_file_info file,
                      struct flock lock);
Task<Status> SetLock(Context&, Request&, InodeId id, fuse_file_info file,
                     struct flock lock, bool wait);
Task<Status> Flock(Context&, Request&, InodeId id, fuse_file_info file,
                   int how);

}  // namespace covey::fuse
