#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "base/transport.h"

namespace covey::rpc {

// What a queued message counts for against a bound. Empty ones are not free.
inline uint64_t FootprintBytes(const std::string& message) {
  return sizeof(std::string) + message.size();
}

// Why channels of every kind close.
Status ClosedByPeer();
Status MessageTooLarge();
Status BacklogTooLarge();

// The receiving half of a channel: carries messages from any thread to the
// channel's executor, with one hand-off for all that have piled up.
// Thread-safe. Must be owned by a shared_ptr.
class Inbox : public std::enable_shared_from_this<Inbox> {
 public:
  // As Channel::Start.
  void Start(Executor& executor, Channel::Receiver receiver);
  // Neither the receiver nor the executor is used after this. Requires: called
  // on the executor if that is running. The receiver itself may call it.
  void Stop();

  // Returns the footprint of all that now waits. Ignored after Close or Stop.
  uint64_t Push(std::vector<std::string> messages);
  // Reports `why` after the messages so far. The first call counts.
  void Close(Status why);
  // Calls `callback` once no message waits, on any thread, perhaps at once.
  void WhenEmpty(Callback callback);

 private:
  // Requires: mutex_ is held.
  void ScheduleDelivery();
  void Deliver();

  std::atomic<bool> stopped_ = false;
  std::mutex mutex_;  // Guards the rest.
  Executor* executor_ = nullptr;
  // Shared with Deliver, as a callback may Stop while it runs.
  std::shared_ptr<Channel::Receiver> receiver_;
  std::vector<std::string> messages_;
  uint64_t waiting_bytes_ = 0;
  std::optional<Status> closed_;
  Callback when_empty_;
  bool scheduled_ = false;
};

}  // namespace covey::rpc
