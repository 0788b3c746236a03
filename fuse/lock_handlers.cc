#include <fcntl.h>
#include <sys/file.h>

#include "fuse/handlers.h"

namespace covey::fuse {
namespace {

using proto::FileLock;

FileLock LockOf(const Request& request, InodeId id, const fuse_file_info& file,
                const struct flock& lock) {
  FileLock result;
  result.set_inode(id);
  result.set_owner(file.lock_owner);
  result.set_pid(lock.l_pid != 0 ? lock.l_pid : request.caller().pid);
  result.set_begin(lock.l_start);
  result.set_end(lock.l_len == 0 ? UINT64_MAX
                                 : uint64_t{0} + lock.l_start + lock.l_len);
  if (lock.l_type == F_RDLCK) result.set_type(FileLock::READ);
  if (lock.l_type == F_WRLCK) result.set_type(FileLock::WRITE);
  return result;
}

Task<Status> Set(Context& context, Request& request, FileLock lock, bool wait,
                 uint64_t handle) {
  if (wait) request.AllowInterrupt();
  return context.client.locks().Set(std::move(lock), wait, handle,
                                    request.cancellation());
}

}  // namespace

Task<Status> TestLock(Context& context, Request& request, InodeId id,
                      fuse_file_info file, struct flock lock) {
  CO_ASSIGN_OR_RETURN(
      const std::optional<FileLock> conflict,
      co_await context.client.locks().Test(LockOf(request, id, file, lock)));
  lock.l_type = F_UNLCK;
  if (conflict) {
    lock.l_type = conflict->type() == FileLock::WRITE ? F_WRLCK : F_RDLCK;
    lock.l_start = static_cast<off_t>(conflict->begin());
    lock.l_len = conflict->end() == UINT64_MAX
                     ? 0
                     : static_cast<off_t>(conflict->end() - conflict->begin());
    lock.l_pid = static_cast<pid_t>(conflict->pid());
  }
  fuse_reply_lock(request.Take(), &lock);
  co_return OkStatus();
}

Task<Status> SetLock(Context& context, Request& request, InodeId id,
                     fuse_file_info file, struct flock lock, bool wait) {
  return Set(context, request, LockOf(request, id, file, lock), wait, file.fh);
}

Task<Status> Flock(Context& context, Request& request, InodeId id,
                   fuse_file_info file, int how) {
  struct flock whole = {.l_type = F_UNLCK};
  if ((how & LOCK_SH) != 0) whole.l_type = F_RDLCK;
  if ((how & LOCK_EX) != 0) whole.l_type = F_WRLCK;
  FileLock lock = LockOf(request, id, file, whole);
  lock.set_flock(true);
  return Set(context, request, std::move(lock), (how & LOCK_NB) == 0, file.fh);
}

}  // namespace covey::fuse
