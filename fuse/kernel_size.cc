#include "fuse/kernel_size.h"

#include <algorithm>

namespace covey::fuse {
namespace {

// How long a thread that has been answered may take to wake.
constexpr Duration kWakeMargin = 100ms;
// Some replies should follow a refresh, yet may be the very thing that it waits
// for. Only time tells.
constexpr Duration kPatience = 500ms;
constexpr Duration kPollInterval = 500us;
constexpr int kFailuresBeforeStall = 2;

}  // namespace

bool KernelSize::growing() const {
  return unsettled_ && unsettled_->only_grows &&
         runtime_.clock.Now() < unsettled_->since + kPatience;
}

void KernelSize::OnGrown(uint64_t end_bytes, pid_t thread) {
  if (believed_ != kUnknown && end_bytes <= believed_) return;
  believed_ = std::max(believed_, end_bytes);
  unsettled_ = {end_bytes, true, thread, runtime_.clock.Now()};
  replies_++;
}

void KernelSize::OnImposed(uint64_t size_bytes, pid_t thread) {
  believed_ = size_bytes;
  unsettled_ = {size_bytes, false, thread, runtime_.clock.Now()};
  replies_++;
}

void KernelSize::OnOffered(uint64_t size_bytes) {
  if (size_bytes != believed_) believed_ = kUnknown;
}

void KernelSize::OnRequest(pid_t thread, bool has_inode_lock) {
  if (unsettled_ && (has_inode_lock || unsettled_->thread == thread)) {
    unsettled_.reset();
  }
}

void KernelSize::Refresh(uint64_t size_bytes) {
  refreshing_ = true;
  believed_ = kUnknown;
  if (failures_ == 0) deadline_ = runtime_.clock.Now() + kPatience;
  scope_.Spawn(RunRefresh(size_bytes));
}

Task<> KernelSize::RunRefresh(uint64_t size_bytes) {
  co_await Yield(runtime_.executor);
  co_await WaitUntilSettled(size_bytes);
  const uint64_t replies = replies_;
  scope_.Spawn(WatchForStall(++attempt_, size_bytes));
  // If it cannot be probed, the reply that is waiting must do.
  const uint64_t seen =
      (co_await kernel_.RefreshSize(id_)).value_or(size_bytes);
  attempt_++;
  refreshing_ = false;
  if (seen == size_bytes) {
    if (replies == replies_) believed_ = size_bytes;
    failures_ = 0;
  } else if (++failures_ >= kFailuresBeforeStall) {
    // The kernel takes no size during a write or a truncation, and that may be
    // asleep on a parked READ. Answering it is harmless with too small a size,
    // and a last resort with too large a one.
    const bool expired = runtime_.clock.Now() >= deadline_;
    if (seen > size_bytes && expired) kernel_.CountTimeout();
    stalled_ = seen < size_bytes || expired;
    if (expired) failures_ = 0;
  }
  on_change_();
}

Task<> KernelSize::WaitUntilSettled(uint64_t size_bytes) {
  const auto in_the_way = [&] {
    return unsettled_ && runtime_.clock.Now() < unsettled_->since + (unsettled_->only_grows ? kPatience : kWakeMargin) &&
           (unsettled_->only_grows ? unsettled_->size_bytes > size_bytes
                                   : unsettled_->size_bytes != size_bytes);
  };
  while (in_the_way()) {
    if (const Unsettled last = *unsettled_; last.only_grows) {
      const auto seen = co_await kernel_.PeekSize(id_);
      if (seen.value_or(kUnknown) >= last.size_bytes) break;
    }
    co_await Sleep(runtime_.executor, kPollInterval);
  }
}

// A refresh that has taken effect goes on to drop the pages beyond the size.
Task<> KernelSize::WatchForStall(uint64_t attempt, uint64_t size_bytes) {
  while (true) {
    co_await Sleep(runtime_.executor, kPollInterval);
    if (attempt != attempt_) break;
    const auto seen = co_await kernel_.PeekSize(id_);
    if (attempt != attempt_) break;
    if (seen == size_bytes) {
      Stall();
    } else if (runtime_.clock.Now() >= deadline_) {
      kernel_.CountTimeout();
      deadline_ = runtime_.clock.Now() + kPatience;
      Stall();
    }
  }
}

void KernelSize::Stall() {
  stalled_ = true;
  on_change_();
}

}  // namespace covey::fuse
