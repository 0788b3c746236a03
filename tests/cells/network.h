#pragma once

#include <functional>
#include <map>
#include <memory>
#include <set>
#include <vector>

#include "base/transport.h"
#include "tests/cells/timeline.h"

namespace covey::testing {

// Streams between numbered nodes, which behave as TCP does. A node's address is
// its number. Where the way is cut a stream stalls, and some time after it has
// healed it either goes on or is reset.
class Network {
 public:
  using Acceptor = std::function<void(const std::string& service,
                                      std::unique_ptr<Channel> channel)>;

  Network(Timeline& timeline, size_t nodes);

  // The node has a new process. Its transport must not outlive this.
  std::unique_ptr<Transport> Listen(size_t node, Process& process,
                                    Acceptor acceptor);
  // Its process has died: streams are reset, and connections refused.
  void Drop(size_t node);
  // A host that is off answers nothing at all.
  void SetPowered(size_t node, bool powered);

  // In one direction.
  void Cut(size_t from, size_t to) { cuts_.emplace(from, to); }
  void Isolate(size_t node);
  void Heal();
  // Resets one of the node's streams, if it has any.
  void ResetOne(size_t node);

 private:
  struct End;
  class EndChannel;
  class NodeTransport;
  using EndPtr = std::shared_ptr<End>;

  struct Node {
    Process* process = nullptr;
    Acceptor acceptor;
    bool powered = true;
    std::vector<std::weak_ptr<End>> ends;
  };

  std::unique_ptr<Channel> Connect(size_t from, size_t to, std::string service);
  void Establish(const EndPtr& far, const std::string& service);
  void Adopt(const EndPtr& end);
  std::vector<EndPtr> OpenEndsOf(size_t node);
  // An error closes the stream.
  void Carry(const EndPtr& to, StatusOr<std::string> item);
  void Schedule(const EndPtr& to);
  void Arrive(const EndPtr& to);
  void Reset(const EndPtr& end);
  void RetryStalled();
  bool Passes(size_t from, size_t to) const;
  Duration Delay();

  Timeline& timeline_;
  const Duration most_delay_;
  std::vector<Node> nodes_;
  std::set<std::pair<size_t, size_t>> cuts_;
  std::vector<std::pair<Duration, Callback>> stalled_;  // And since when.
};

}  // namespace covey::testing
