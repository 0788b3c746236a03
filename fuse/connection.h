#pragma once

#include <sys/types.h>

#include <memory>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "base/event_loop.h"
#include "base/range_set.h"
#include "fuse/kernel_options.h"
#include "fuse/libfuse.h"
#include "fuse/watcher.h"

namespace covey::fuse {

// One mount's /dev/fuse. It reads requests on the loop and hands them to
// libfuse, apart from a few that libfuse 3.14 cannot leave unanswered for a
// while.
class Connection {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    // The program behind a request has been sent a signal.
    virtual void OnInterrupt(uint64_t unique) = 0;
    // Answer with ReplyStatus.
    virtual void OnSyncFilesystem(uint64_t unique) = 0;
    // No more requests will come. If a program is unmounting, it waits until
    // the connection is aborted.
    virtual void OnUnmounted() = 0;
  };

  Connection(EventLoop& loop, Listener& listener)
      : loop_(loop), listener_(listener) {}
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  Status Mount(const KernelOptions& options,
               const fuse_lowlevel_ops& operations, void* user_data);
  // Takes the mount away from whoever is using it.
  void ForceUnmount();
  // Fails every request that is left, and every later one.
  void Abort();
  // Handles every request that the kernel has queued.
  void CatchUp();

  // The request that is being handed over now.
  const fuse_in_header& header() const;
  // A copy of some of its bytes, or those very bytes if they are many.
  Buffer Keep(const char* bytes, size_t size) const;
  void ReplyStatus(uint64_t unique, const Status& status) const;

  // Both are thread-safe, and return 0 or an errno. Only an invalidation of no
  // pages never blocks.
  int InvalidateInode(uint64_t inode, Range pages = {}) const;
  int InvalidateName(uint64_t directory, const std::string& name) const;

  bool mounted() const { return mounted_; }
  dev_t device() const { return device_; }
  // Why umount and syncfs do not reach the daemon, if they do not.
  const Status& sync_support() const { return sync_support_; }
  uint64_t requests() const { return requests_; }

 private:
  // Returns whether there was one.
  bool HandleRequest();
  void RaiseReadAhead() const;
  void End();

  EventLoop& loop_;
  Listener& listener_;
  fuse_session* session_ = nullptr;
  std::string directory_;
  bool mounted_ = false;
  dev_t device_ = 0;
  Status sync_support_;
  std::unique_ptr<Watcher> watcher_;
  Buffer buffer_;
  uint64_t requests_ = 0;
};

}  // namespace covey::fuse
