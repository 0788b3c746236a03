#include "fuse/kernel_size.h"

#include <algorithm>

#include "base/byte_range.h"

namespace covey::fuse {
namespace {

// How long a thread that has been answered may take to wake.
constexpr Duration kWakeMargin = 100ms;
// Some replies should follow a step in the kernel, yet may be the very thing
// that the step waits for. Only time tells.
constexpr Duration kPatience = 500ms;
constexpr Duration kPollInterval = 300us;
constexpr int kFailuresBeforeStall = 2;

}  // namespace

void KernelSize::OnGrown(uint64_t end_bytes) {
  believed_ = std::max(believed_, end_bytes);
  replies_++;
}

void KernelSize::OnGrownDirectly(Range bytes, pid_t thread) {
  if (believed_ == kUnknown || bytes.end > believed_) {
    growth_ = {bytes, thread, runtime_.clock.Now()};
  }
  OnGrown(bytes.end);
}

void KernelSize::OnImposed(uint64_t size_bytes, pid_t thread) {
  believed_ = size_bytes;
  imposed_ = {{0, size_bytes}, thread, runtime_.clock.Now()};
  replies_++;
}

void KernelSize::OnOffered(uint64_t size_bytes) {
  if (size_bytes != believed_) believed_ = kUnknown;
}

void KernelSize::OnRequest(pid_t thread, bool all) {
  for (std::optional<Reply>* reply : {&growth_, &imposed_}) {
    if (*reply && (all || (*reply)->thread == thread)) reply->reset();
  }
}

void KernelSize::AwaitGrowth(uint64_t size_bytes) {
  busy_ = true;
  scope_.Spawn(RunAwaitGrowth(size_bytes));
}

void KernelSize::Refresh(uint64_t size_bytes) {
  busy_ = true;
  believed_ = kUnknown;
  if (failures_ == 0) deadline_ = runtime_.clock.Now() + kPatience;
  scope_.Spawn(RunRefresh(size_bytes));
}

// The writer first invalidates the pages where it thinks that it wrote, and so
// may be asleep on a READ of one.
Task<> KernelSize::RunAwaitGrowth(uint64_t size_bytes) {
  co_await Yield(runtime_.executor);
  while (growth_) {
    const Instant before = runtime_.clock.Now();
    const uint64_t seen = (co_await kernel_.PeekSize(id_)).value_or(kUnknown);
    if (!growth_ || seen >= growth_->bytes.end) break;
    if (before >= growth_->sent + kPatience) {
      kernel_.CountTimeout();
      believed_ = kUnknown;
      break;
    }
    ReportStall(
        {BlocksOf(growth_->bytes), before, growth_->bytes.end > size_bytes});
    co_await Sleep(runtime_.executor, kPollInterval);
  }
  growth_.reset();
  Finish();
}

Task<> KernelSize::RunRefresh(uint64_t size_bytes) {
  co_await Yield(runtime_.executor);
  while (imposed_ && imposed_->bytes.end != size_bytes &&
         runtime_.clock.Now() < imposed_->sent + kWakeMargin) {
    co_await Sleep(runtime_.executor, kPollInterval);
  }
  const uint64_t replies = replies_;
  scope_.Spawn(WatchForStall(++attempt_, size_bytes));
  // If it cannot be probed, the reply that is waiting must do.
  const uint64_t seen =
      (co_await kernel_.RefreshSize(id_)).value_or(size_bytes);
  attempt_++;
  failures_ = seen == size_bytes ? 0 : failures_ + 1;
  if (seen == size_bytes && replies == replies_) believed_ = size_bytes;
  if (failures_ >= kFailuresBeforeStall) {
    // The kernel takes no size during a write or a truncation, and that may be
    // asleep on a parked READ. Answering it is harmless with too small a size,
    // and a last resort with too large a one.
    const bool expired = runtime_.clock.Now() >= deadline_;
    if (seen > size_bytes && expired) kernel_.CountTimeout();
    if (seen < size_bytes || expired) ReportStall({});
    if (expired) failures_ = 0;
  }
  Finish();
}

// A refresh that has taken effect goes on to drop the pages beyond the size.
Task<> KernelSize::WatchForStall(uint64_t attempt, uint64_t size_bytes) {
  while (true) {
    co_await Sleep(runtime_.executor, kPollInterval);
    if (attempt != attempt_) break;
    const auto seen = co_await kernel_.PeekSize(id_);
    if (attempt != attempt_) break;
    if (seen == size_bytes) {
      ReportStall({});
    } else if (runtime_.clock.Now() >= deadline_) {
      kernel_.CountTimeout();
      deadline_ = runtime_.clock.Now() + kPatience;
      ReportStall({});
    }
  }
}

void KernelSize::ReportStall(const Stall& stall) {
  stall_ = stall;
  on_change_();
}

void KernelSize::Finish() {
  busy_ = false;
  on_change_();
}

}  // namespace covey::fuse
