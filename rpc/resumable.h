// Channels that outlive their connections. When one breaks it is dialled again,
// for as long as it takes, and no message is lost or repeated. Such a channel
// closes only with ESHUTDOWN: whether a silent peer is still there is for
// membership to say. Its messages may be of any size.
#pragma once

#include <map>
#include <memory>

#include "base/transport.h"

namespace covey::rpc {

// Makes a connection that leads to Resumer::Accept, with the same id each time.
// `attempt` counts those that have failed in a row. Null gives up for good.
using Dialer = absl::AnyInvocable<std::unique_ptr<Channel>(int attempt)>;

// What was sent before it is destroyed is still delivered, for a while.
std::unique_ptr<Channel> DialResumable(Dialer dialer);

class ResumableState;

// The other end of such channels. All of them belong to one executor.
class Resumer {
 public:
  // Returns the channel if `id` is new. Otherwise `connection` takes the place
  // of the one that it had.
  std::unique_ptr<Channel> Accept(Executor& executor, uint64_t id,
                                  std::unique_ptr<Channel> connection);

 private:
  // Closed ones stay, so that a late connection does not start them again.
  std::map<uint64_t, std::weak_ptr<ResumableState>> channels_;
};

}  // namespace covey::rpc
