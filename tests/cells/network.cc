#include "tests/cells/network.h"

#include <algorithm>
#include <cerrno>
#include <list>

namespace covey::testing {

// One end of a stream, with what is on its way there.
struct Network::End {
  struct Item {
    Duration due;
    StatusOr<std::string> content;
  };

  size_t node = 0;
  size_t peer_node = 0;
  std::weak_ptr<End> peer;
  Executor* executor = nullptr;  // Null until it has been started.
  std::shared_ptr<Channel::Receiver> receiver;
  std::list<Item> coming;
  bool scheduled = false;
  bool ending = false;  // Nothing more is carried to it.
};

class Network::EndChannel final : public Channel {
 public:
  EndChannel(Network& network, EndPtr own, EndPtr peer)
      : network_(network), own_(std::move(own)), peer_(std::move(peer)) {}

  ~EndChannel() override {
    static const Status& closed = *new Status(PosixError(ESHUTDOWN));
    own_->receiver.reset();
    own_->coming.clear();
    own_->ending = true;
    network_.Carry(peer_, closed);
  }

  void Start(Executor& executor, Receiver receiver) override {
    COVEY_CHECK(own_->executor == nullptr);
    own_->executor = &executor;
    own_->receiver = std::make_shared<Receiver>(std::move(receiver));
    network_.Schedule(own_);
  }

  void Send(std::string message) override {
    COVEY_CHECK(own_->executor != nullptr);
    network_.Carry(peer_, std::move(message));
  }

 private:
  Network& network_;
  const EndPtr own_;
  const EndPtr peer_;
};

class Network::NodeTransport final : public Transport {
 public:
  NodeTransport(Network& network, size_t node)
      : network_(network), node_(node) {}

  std::unique_ptr<Channel> Connect(const std::string& address,
                                   const std::string& service) override {
    return network_.Connect(node_, std::stoul(address), service);
  }

 private:
  Network& network_;
  const size_t node_;
};

Network::Network(Timeline& timeline, size_t nodes)
    : timeline_(timeline),
      most_delay_(20us * (1 << timeline.Below(7))),
      nodes_(nodes) {}

std::unique_ptr<Transport> Network::Listen(size_t node, Process& process,
                                           Acceptor acceptor) {
  nodes_[node].process = &process;
  nodes_[node].acceptor = std::move(acceptor);
  return std::make_unique<NodeTransport>(*this, node);
}

void Network::Drop(size_t node) {
  for (const EndPtr& end : OpenEndsOf(node)) Reset(end);
  nodes_[node].process = nullptr;
}

void Network::SetPowered(size_t node, bool powered) {
  nodes_[node].powered = powered;
  if (powered) RetryStalled();
}

void Network::Isolate(size_t node) {
  for (size_t other = 0; other < nodes_.size(); other++) {
    Cut(node, other);
    Cut(other, node);
  }
}

void Network::Heal() {
  cuts_.clear();
  RetryStalled();
}

void Network::ResetOne(size_t node) {
  const std::vector<EndPtr> ends = OpenEndsOf(node);
  if (!ends.empty()) Reset(ends[timeline_.Below(ends.size())]);
}

std::unique_ptr<Channel> Network::Connect(size_t from, size_t to,
                                          std::string service) {
  const auto near = std::make_shared<End>(End{.node = from, .peer_node = to});
  const auto far = std::make_shared<End>(End{.node = to, .peer_node = from});
  near->peer = far;
  far->peer = near;
  Adopt(near);
  timeline_.After(Delay(), [this, far, service = std::move(service)] {
    Establish(far, service);
  });
  return std::make_unique<EndChannel>(*this, near, far);
}

void Network::Establish(const EndPtr& far, const std::string& service) {
  static const Status& refused = *new Status(PosixError(ECONNREFUSED));
  const EndPtr near = far->peer.lock();
  if (!near) return;
  if (!Passes(near->node, far->node) || !Passes(far->node, near->node)) {
    stalled_.emplace_back(timeline_.now(),
                          [this, far, service] { Establish(far, service); });
    return;
  }
  Node& node = nodes_[far->node];
  if (node.process == nullptr) {
    Carry(near, refused);
    return;
  }
  Adopt(far);
  node.process->Post(
      [&node, service,
       channel = std::make_unique<EndChannel>(*this, far, near)]() mutable {
        node.acceptor(service, std::move(channel));
      });
}

void Network::Adopt(const EndPtr& end) {
  auto& ends = nodes_[end->node].ends;
  if (ends.size() == ends.capacity()) {
    std::erase_if(ends, [](const auto& other) { return other.expired(); });
  }
  ends.push_back(end);
}

std::vector<Network::EndPtr> Network::OpenEndsOf(size_t node) {
  std::vector<EndPtr> open;
  for (const auto& weak : nodes_[node].ends) {
    EndPtr end = weak.lock();
    if (end && !end->ending) open.push_back(std::move(end));
  }
  return open;
}

void Network::Carry(const EndPtr& to, StatusOr<std::string> item) {
  if (to->ending) return;
  to->ending = !item.ok();
  to->coming.push_back({timeline_.now() + Delay(), std::move(item)});
  Schedule(to);
}

void Network::Schedule(const EndPtr& to) {
  if (!to->receiver || to->coming.empty() || to->scheduled) return;
  to->scheduled = true;
  timeline_.After(to->coming.front().due - timeline_.now(),
                  [this, to] { Arrive(to); });
}

void Network::Arrive(const EndPtr& to) {
  if (!to->coming.empty() && !Passes(to->peer_node, to->node)) {
    stalled_.emplace_back(timeline_.now(), [this, to] {
      if (timeline_.OneIn(4)) Reset(to);
      Arrive(to);
    });
    return;
  }
  to->scheduled = false;
  if (to->coming.empty()) return;
  to->executor->Post(
      [to, content = std::move(to->coming.front().content)]() mutable {
        const auto receiver = to->receiver;
        if (!receiver) return;
        if (content.ok()) {
          receiver->on_message(*std::move(content));
        } else {
          receiver->on_close(content.status());
        }
      });
  to->coming.pop_front();
  Schedule(to);
}

// Some of what is on its way is lost.
void Network::Reset(const EndPtr& end) {
  static const Status& reset = *new Status(PosixError(ECONNRESET));
  for (const EndPtr& each : {end, end->peer.lock()}) {
    if (!each || each->ending) continue;
    while (!each->coming.empty() && !timeline_.OneIn(3)) {
      each->coming.pop_back();
    }
    Carry(each, reset);
  }
}

// The longer TCP has been trying, the less often it does.
void Network::RetryStalled() {
  for (auto& [since, retry] : std::exchange(stalled_, {})) {
    timeline_.After(timeline_.UpTo(timeline_.now() - since), std::move(retry));
  }
}

bool Network::Passes(size_t from, size_t to) const {
  return nodes_[from].powered && nodes_[to].powered &&
         !cuts_.contains({from, to});
}

// Now and then one is very late, and holds up those behind it.
Duration Network::Delay() {
  return timeline_.UpTo(most_delay_ * (timeline_.OneIn(64) ? 20 : 1));
}

}  // namespace covey::testing
