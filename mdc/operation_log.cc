#include "mdc/operation_log.h"

#include <algorithm>

#include "model/extent.h"

namespace covey::mdc {
namespace {

constexpr size_t kBatchOperations = 256;
constexpr uint64_t kMaxUnapplied = 2048;
constexpr uint64_t kMaxUndurable = 16384;
// Each extent of a stream would cost a flush, which holds up the stream.
constexpr uint64_t kStreamExtentBlocks = BlocksFor(4 * kMiB);
constexpr Duration kStreamSendDelay = 1s;

}  // namespace

uint64_t OperationLog::Append(proto::Operation operation, bool after_data) {
  operation.set_number(++last_);
  const bool streams = after_data && operation.remap().map().length_blocks() >=
                                         kStreamExtentBlocks;
  Pending& pending = unsent_.emplace_back();
  *pending.message.mutable_operation() = std::move(operation);
  pending.after_data = after_data;
  if (last_ - to_send_ >= kBatchOperations) {
    SendThrough(last_);
  } else if (!timer_.pending()) {
    timer_.Start(streams ? kStreamSendDelay : kSendDelay,
                 [this] { SendThrough(last_); });
  }
  return last_;
}

Task<Status> OperationLog::WaitForRoom() {
  if (last_ - durable_ >= kMaxUndurable) {
    CO_RETURN_IF_ERROR(co_await MakeDurable(last_ - (kMaxUndurable / 2)));
  }
  while (link_.status().ok() && (held_ || last_ - applied_ >= kMaxUnapplied)) {
    co_await progress_.Wait();
  }
  co_return link_.status();
}

Task<Status> OperationLog::WaitUntilSent(uint64_t number) {
  SendThrough(number);
  while (link_.status().ok() && sent_ < number) co_await progress_.Wait();
  co_return link_.status();
}

Task<Status> OperationLog::WaitUntilDurable(uint64_t number) {
  if (link_.status().ok() && durable_ < number) {
    co_await awaiting_durable_.emplace(number, Promise<Done>())
        ->second.future();
  }
  co_return link_.status();
}

void OperationLog::Hurry(uint64_t number) {
  if (number <= durable_) return;
  to_commit_ = std::max(to_commit_, number);
  SendThrough(number);
}

Task<Status> OperationLog::MakeDurable(uint64_t number) {
  Hurry(number);
  return WaitUntilDurable(number);
}

void OperationLog::OnProgress(const proto::Progress& progress) {
  applied_ = std::min(progress.applied(), sent_);
  durable_ = std::max(durable_, std::min(progress.durable(), sent_));
  while (undurable_.size() > sent_ - durable_) undurable_.pop_front();
  progress_.NotifyAll();
  while (!awaiting_durable_.empty() &&
         awaiting_durable_.begin()->first <= durable_) {
    awaiting_durable_.extract(awaiting_durable_.begin()).mapped().Set({});
  }
}

void OperationLog::OnFailure() {
  progress_.NotifyAll();
  for (const auto& [number, promise] : std::exchange(awaiting_durable_, {})) {
    promise.Set({});
  }
}

void OperationLog::Describe(proto::ClientManifest& manifest) const {
  manifest.set_durable(durable_);
  for (const Pending& pending : undurable_) {
    *manifest.add_operations() = pending.message.operation();
  }
  RangeSet created;
  for (const auto* queue : {&undurable_, &unsent_}) {
    for (const Pending& pending : *queue) {
      const uint64_t inode = pending.message.operation().create().inode();
      if (inode != 0) created.Add({inode, inode + 1});
    }
  }
  for (const Range numbers : created.ranges()) {
    *manifest.add_inode_numbers() = model::ToProto(numbers);
  }
}

void OperationLog::Restart() {
  scope_.Cancel();
  timer_.Cancel();
  unsent_.clear();
  undurable_.clear();
  last_ = to_send_ = sent_ = applied_ = 0;
  to_commit_ = commit_asked_ = durable_ = 0;
}

void OperationLog::SendThrough(uint64_t number) {
  to_send_ = std::max(to_send_, number);
  if (scope_.empty() && (sent_ < to_send_ || commit_asked_ < to_commit_)) {
    scope_.Spawn(Send());
  }
}

Task<> OperationLog::Send() {
  while (link_.status().ok()) {
    if (commit_asked_ < to_commit_ && to_commit_ <= sent_) {
      proto::ClientMessage message;
      message.mutable_commit();
      link_.Send(message);
      commit_asked_ = sent_;
    }
    if (sent_ >= to_send_) break;
    // One flush serves every operation that is here before it starts.
    uint64_t through = last_;
    const auto first = std::ranges::find(unsent_, true, &Pending::after_data);
    const uint64_t before_first = sent_ + (first - unsent_.begin());
    if (before_first >= to_send_) {
      through = before_first;
    } else if (!(co_await disk_.Flush()).ok()) {
      break;
    }
    for (; sent_ < through; sent_++, unsent_.pop_front()) {
      link_.Send(undurable_.emplace_back(std::move(unsent_.front())).message);
    }
    progress_.NotifyAll();
  }
}

}  // namespace covey::mdc
