#pragma once

#include <sys/types.h>

#include <optional>

#include "fuse/kernel.h"

namespace covey::fuse {

// What the kernel believes one file's size to be, or is about to, as far as the
// replies that it was sent can tell; and the means to put that right.
class KernelSize {
 public:
  static constexpr uint64_t kUnknown = UINT64_MAX;

  // `on_change` is called whenever a wait that this started has ended.
  KernelSize(Runtime runtime, Kernel& kernel, InodeId id, uint64_t believed,
             Callback on_change)
      : runtime_(runtime),
        kernel_(kernel),
        id_(id),
        believed_(believed),
        on_change_(std::move(on_change)),
        scope_(runtime.executor) {}

  uint64_t believed() const { return believed_; }
  // Whether the kernel may have yet to grow its size to that.
  bool growing() const;

  // Replies that are being sent to `thread`. The kernel acts on each when that
  // thread wakes, whatever has happened since: it grows the size to the end of
  // a write, and takes the size from a SETATTR. A GETATTR it may drop.
  void OnGrown(uint64_t end_bytes, pid_t thread);
  void OnImposed(uint64_t size_bytes, pid_t thread);
  void OnOffered(uint64_t size_bytes);
  // `thread` has sent another request. With `has_inode_lock`, so has every
  // thread before it.
  void OnRequest(pid_t thread, bool has_inode_lock);

  // Makes one attempt. The file must keep its size, and have no cached pages,
  // for as long as this is refreshing().
  void Refresh(uint64_t size_bytes);
  bool refreshing() const { return refreshing_; }
  // Whether parked READs must be answered, although the size is not verified,
  // because the kernel may be asleep on their pages.
  bool TakeStall() { return std::exchange(stalled_, false); }

 private:
  struct Unsettled {
    uint64_t size_bytes = 0;
    bool only_grows = false;
    pid_t thread = 0;
    Instant since;
  };

  Task<> RunRefresh(uint64_t size_bytes);
  Task<> WaitUntilSettled(uint64_t size_bytes);
  Task<> WatchForStall(uint64_t attempt, uint64_t size_bytes);
  void Stall();

  const Runtime runtime_;
  Kernel& kernel_;
  const InodeId id_;
  uint64_t believed_;
  Callback on_change_;
  std::optional<Unsettled> unsettled_;
  bool refreshing_ = false;
  bool stalled_ = false;
  uint64_t attempt_ = 0;
  uint64_t replies_ = 0;  // That changed the size.
  int failures_ = 0;      // In a row.
  Instant deadline_;
  Scope scope_;
};

}  // namespace covey::fuse
