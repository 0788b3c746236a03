#pragma once

#include <atomic>
#include <deque>
#include <memory>
#include <mutex>
#include <string>

#include "base/transport.h"
#include "rpc/call.h"
#include "rpc/inbox.h"

namespace covey::rpc {

// Traffic, as the streams of an endpoint add to it from any thread.
struct TrafficCounters {
  std::atomic<uint64_t> bytes_sent;
  std::atomic<uint64_t> bytes_received;
  std::atomic<uint64_t> batches_sent;
};

// Carries a channel's messages over a Call, in batches. It keeps itself alive
// until the call is over, so it can outlast its channel to deliver what was
// sent, and its channel can outlast it. Thread-safe.
class Stream : public std::enable_shared_from_this<Stream> {
 public:
  Stream(std::unique_ptr<Call> call, TrafficCounters& traffic)
      : call_(std::move(call)), traffic_(traffic) {}

  // Starts the stream and returns its one channel.
  std::unique_ptr<Channel> Open();
  // Ends it at once, dropping what is unsent. The first reason counts.
  void End(const Status& why);
  // Whether the channel is gone, and the stream is only delivering.
  bool draining();

 private:
  class Handle;

  // Returns whether the caller is to see that Flush is called.
  bool Queue(std::string message);
  void Flush();
  void Drain();
  void Read();
  void OnRead(const StatusOr<std::string>& bytes);
  void OnWritten();
  // These require that mutex_ is held.
  void WriteBatch();
  void EndLocked(const Status& why);

  const std::unique_ptr<Call> call_;
  TrafficCounters& traffic_;
  const std::shared_ptr<Inbox> inbox_ = std::make_shared<Inbox>();

  std::mutex mutex_;              // Guards the rest, and every use of call_.
  std::shared_ptr<Stream> self_;  // Null once the stream has ended.
  std::deque<std::string> unsent_;
  uint64_t unsent_bytes_ = 0;
  bool writing_ = false;
  bool flush_due_ = false;
  bool draining_ = false;
};

}  // namespace covey::rpc
