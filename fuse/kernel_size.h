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

  // Parked READs that must be answered although the size is not verified,
  // because the kernel may be asleep on their pages.
  struct Stall {
    Range pages = kEverything;
    Instant parked_before = Instant::max();
    bool no_other_pages = false;  // Any other could be read past the true end.
  };

  // `on_change` is called when a wait that this started ends, or stalls.
  KernelSize(Runtime runtime, Kernel& kernel, InodeId id, uint64_t believed,
             Callback on_change)
      : runtime_(runtime),
        kernel_(kernel),
        id_(id),
        believed_(believed),
        on_change_(std::move(on_change)),
        scope_(runtime.executor) {}

  uint64_t believed() const { return believed_; }
  // Whether the kernel may have yet to grow its size after a direct write.
  bool growing() const { return growth_.has_value(); }

  // Replies that are being sent. The kernel acts on each when its thread wakes,
  // whatever has happened since: it grows the size to the end of a write, and
  // takes the size from a SETATTR. A GETATTR it may drop.
  void OnGrown(uint64_t end_bytes);
  void OnGrownDirectly(Range bytes, pid_t thread);
  void OnImposed(uint64_t size_bytes, pid_t thread);
  void OnOffered(uint64_t size_bytes);
  // `thread` has sent another request, so it has acted on its last reply. With
  // `all`, so has every thread.
  void OnRequest(pid_t thread, bool all);

  // The file must keep its size for as long as either of these is busy(), and
  // for a refresh it must have no cached pages. A refresh may fail.
  void AwaitGrowth(uint64_t size_bytes);
  void Refresh(uint64_t size_bytes);
  bool busy() const { return busy_; }
  std::optional<Stall> TakeStall() { return std::exchange(stall_, {}); }

 private:
  struct Reply {
    Range bytes;  // The size is its end.
    pid_t thread = 0;
    Instant sent;
  };

  Task<> RunAwaitGrowth(uint64_t size_bytes);
  Task<> RunRefresh(uint64_t size_bytes);
  Task<> WatchForStall(uint64_t attempt, uint64_t size_bytes);
  void ReportStall(const Stall& stall);
  void Finish();

  const Runtime runtime_;
  Kernel& kernel_;
  const InodeId id_;
  uint64_t believed_;
  Callback on_change_;
  std::optional<Reply> growth_;
  std::optional<Reply> imposed_;
  bool busy_ = false;
  std::optional<Stall> stall_;
  uint64_t attempt_ = 0;
  uint64_t replies_ = 0;  // That changed the size.
  int failures_ = 0;      // In a row.
  Instant deadline_;
  Scope scope_;
};

}  // namespace covey::fuse
