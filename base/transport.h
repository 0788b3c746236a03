#pragma once

#include <memory>
#include <string>

#include "absl/functional/any_invocable.h"
#include "base/runtime.h"
#include "base/status.h"

namespace covey {

// One end of an ordered, reliable stream of messages. Destroying it closes the
// stream once what was sent has been delivered, and stops the callbacks.
class Channel {
 public:
  // The largest message. A peer that sends more is disconnected.
  static constexpr size_t kMaxMessageBytes = size_t{4} << 20;

  struct Receiver {
    absl::AnyInvocable<void(std::string message)> on_message;
    // Called once, last, if the other end closes or the stream breaks.
    absl::AnyInvocable<void(Status why)> on_close;
  };

  virtual ~Channel() = default;

  // Begins delivery, on `executor`, to which the channel belongs from now on.
  // Messages that came earlier are kept until then. A callback may destroy the
  // channel.
  virtual void Start(Executor& executor, Receiver receiver) = 0;

  // Never blocks. Does nothing once the stream has closed. Requires: started.
  virtual void Send(std::string message) = 0;
};

// Opens channels to the services of nodes.
class Transport {
 public:
  virtual ~Transport() = default;

  // Returns at once. A failure to connect closes the channel.
  virtual std::unique_ptr<Channel> Connect(const std::string& address,
                                           const std::string& service) = 0;
};

}  // namespace covey
