#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/task.h"
#include "base/transport.h"

namespace covey::corpse {

// A client's tie to whichever node serves its object. While it has no target,
// its barrier keeps every message from the server: those sent before the
// manifest is gathered are dropped, as the manifest covers them, and later ones
// wait for the new server.
class ClientHandle {
 public:
  class Client {
   public:
    virtual ~Client() = default;
    virtual void OnBytes(const std::string& bytes) = 0;
    // Returns once Gather can tell all that a server must know.
    virtual Task<> Settle() = 0;
    // None if the client holds nothing and never will. It may Send what must
    // follow the manifest.
    virtual std::optional<std::string> Gather() = 0;
    // No node can serve the object.
    virtual void OnNoServer(const Status& why) = 0;
  };

  // `greeting` is the first message to each server.
  ClientHandle(Executor& executor, Client& client, std::string greeting)
      : executor_(executor), client_(&client), greeting_(std::move(greeting)) {}

  void Send(std::string message);
  // The client has ended. What it has sent is still passed on.
  void Release();

  void Detarget();
  // Detargets, and takes the client's manifest.
  Task<std::optional<std::string>> Gather();
  // Requires: ready().
  void Retarget(std::unique_ptr<Channel> channel, uint64_t epoch);
  void Fail(const Status& why);

  // That of the server which is its target.
  std::optional<uint64_t> epoch() const { return epoch_; }
  // Whether it is new, or has been gathered since it last had a target.
  bool ready() const { return holding_; }
  // Whether no server will ever hear from it again.
  bool finished() const { return client_ == nullptr && !holding_; }

 private:
  Executor& executor_;
  Client* client_;
  const std::string greeting_;
  std::unique_ptr<Channel> channel_;
  std::optional<uint64_t> epoch_;
  bool holding_ = true;
  std::vector<std::string> held_;
};

}  // namespace covey::corpse
