#include "rpc/stream.h"

#include <cerrno>

#include "proto/rpc.pb.h"
#include "rpc/traffic.h"

namespace covey::rpc {
namespace {

// A larger message travels alone.
constexpr uint64_t kMaxBatchBytes = uint64_t{1} << 20;
// Reading pauses while this much waits for the executor.
constexpr uint64_t kMaxInboxBytes = uint64_t{8} << 20;
// How long a stream without a channel waits for its peer to take the rest.
constexpr Duration kMaxDrainTime = 30s;

}  // namespace

class Stream::Handle final : public Channel {
 public:
  explicit Handle(const std::shared_ptr<Stream>& stream)
      : stream_(stream), inbox_(stream->inbox_) {}
  ~Handle() override {
    inbox_->Stop();
    if (const auto stream = stream_.lock()) stream->Drain();
  }

  void Start(Executor& executor, Receiver receiver) override {
    executor_ = &executor;
    inbox_->Start(executor, std::move(receiver));
  }
  // All that is sent in one turn of the executor travels together.
  void Send(std::string message) override {
    const auto stream = stream_.lock();
    if (!stream || !stream->Queue(std::move(message))) return;
    executor_->Post([weak = stream_] {
      if (const auto alive = weak.lock()) alive->Flush();
    });
  }

 private:
  const std::weak_ptr<Stream> stream_;
  const std::shared_ptr<Inbox> inbox_;
  Executor* executor_ = nullptr;
};

std::unique_ptr<Channel> Stream::Open() {
  {
    const std::lock_guard lock(mutex_);
    self_ = shared_from_this();
    WriteBatch();  // An empty one, so that the peer accepts before any Send.
  }
  Read();
  return std::make_unique<Handle>(shared_from_this());
}

void Stream::End(const Status& why) {
  const std::lock_guard lock(mutex_);
  EndLocked(why);
}

void Stream::EndLocked(const Status& why) {
  if (!self_) return;
  self_.reset();  // Not the last reference: every caller has one.
  unsent_.clear();
  inbox_->Close(why);
  call_->Cancel();
}

bool Stream::draining() {
  const std::lock_guard lock(mutex_);
  return draining_;
}

bool Stream::Queue(std::string message) {
  const std::lock_guard lock(mutex_);
  if (!self_) return false;
  unsent_bytes_ += FootprintBytes(message);
  if (message.size() > Channel::kMaxMessageBytes) {
    EndLocked(MessageTooLarge());
  } else if (unsent_bytes_ > kMaxBacklogBytes) {
    EndLocked(BacklogTooLarge());
  } else {
    traffic_.bytes_sent += message.size();
    unsent_.push_back(std::move(message));
  }
  return self_ && !writing_ && !std::exchange(flush_due_, true);
}

void Stream::Flush() {
  const std::lock_guard lock(mutex_);
  flush_due_ = false;
  if (self_ && !writing_ && !unsent_.empty()) WriteBatch();
}

// The peer ends the call when it reads our last batch. Were we to end it, a
// reset could overtake messages that the peer has yet to read.
void Stream::Drain() {
  const std::lock_guard lock(mutex_);
  if (!self_) return;
  draining_ = true;
  call_->After(kMaxDrainTime,
               [self = self_] { self->End(PosixError(ETIMEDOUT)); });
  if (!writing_) WriteBatch();
}

void Stream::WriteBatch() {
  proto::Batch batch;
  uint64_t batch_bytes = 0;
  while (!unsent_.empty()) {
    const uint64_t bytes = FootprintBytes(unsent_.front());
    if (batch_bytes > 0 && batch_bytes + bytes > kMaxBatchBytes) break;
    batch_bytes += bytes;
    batch.add_messages(std::move(unsent_.front()));
    unsent_.pop_front();
  }
  unsent_bytes_ -= batch_bytes;
  if (batch_bytes > 0) ++traffic_.batches_sent;
  batch.set_last(draining_ && unsent_.empty());

  // This stays set after the last batch, and after a failure, whose reason the
  // pending read will bring.
  writing_ = true;
  call_->Write(batch.SerializeAsString(),
               [self = self_, last = batch.last()](bool written) {
                 if (written && !last) self->OnWritten();
               });
}

void Stream::OnWritten() {
  const std::lock_guard lock(mutex_);
  writing_ = false;
  if (self_ && (draining_ || !unsent_.empty())) WriteBatch();
}

void Stream::Read() {
  const std::lock_guard lock(mutex_);
  if (!self_) return;
  call_->Read([self = self_](const StatusOr<std::string>& bytes) {
    self->OnRead(bytes);
  });
}

void Stream::OnRead(const StatusOr<std::string>& bytes) {
  proto::Batch batch;
  if (!bytes.ok() || !batch.ParseFromString(*bytes) ||
      std::cmp_greater(batch.messages_size(),
                       kMaxBatchBytes / sizeof(std::string))) {
    End(bytes.ok() ? PosixError(EPROTO, "the other end sent a malformed batch")
                   : bytes.status());
    return;
  }
  std::vector<std::string> messages;
  for (std::string& message : *batch.mutable_messages()) {
    if (message.size() > Channel::kMaxMessageBytes) {
      End(MessageTooLarge());
      return;
    }
    traffic_.bytes_received += message.size();
    messages.push_back(std::move(message));
  }

  const uint64_t waiting_bytes = inbox_->Push(std::move(messages));
  if (batch.last()) {
    End(ClosedByPeer());
  } else if (waiting_bytes < kMaxInboxBytes) {
    Read();
  } else {
    inbox_->WhenEmpty([weak = weak_from_this()] {
      if (const auto self = weak.lock()) self->Read();
    });
  }
}

}  // namespace covey::rpc
