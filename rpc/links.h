#pragma once

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/transport.h"

namespace covey::rpc {

// The connections on which a node sends small messages that may be lost. Each
// node dials its own, to all of a peer's addresses at once, and keeps the first
// that answers. Nodes are known by id, so a newer one at the same address is
// not taken for an older.
class Links {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    // Returns the answer, if there is one. An answer gets none.
    virtual std::optional<std::string> OnMessage(uint64_t from,
                                                 const std::string& bytes) = 0;
    // The connection has closed, and a second try has failed. It was `refused`
    // if the peer's host said that no such node is there.
    virtual void OnLost(uint64_t peer, bool refused) = 0;
  };

  static constexpr std::string_view kService = "membership/";

  Links(Runtime runtime, Transport& transport, uint64_t self,
        Listener& listener)
      : runtime_(runtime),
        transport_(transport),
        self_(self),
        listener_(listener) {}

  // A connection that has brought no answer for this long is dialled again, as
  // TCP may take minutes to notice that a network has healed. Further tries
  // get longer.
  void set_patience(Duration patience) { patience_ = patience; }

  // `addresses` is a container of strings.
  void Send(uint64_t to, const auto& addresses, std::string bytes) {
    Link& link = links_[to];
    if (link.addresses.empty()) {
      link.addresses.assign(addresses.begin(), addresses.end());
    }
    Send(to, link, std::move(bytes));
  }
  void HangUp(uint64_t peer) { links_.erase(peer); }
  // Where that peer last answered, if it has.
  std::optional<std::string> AddressOf(uint64_t peer) const;

  // Takes a channel whose service starts with kService.
  void Accept(std::string_view service, std::unique_ptr<Channel> channel);

 private:
  struct Dial {
    std::string address;
    std::unique_ptr<Channel> channel;
    bool answered = false;
  };
  struct Link {
    std::vector<std::string> addresses;
    std::optional<std::string> last_address;
    std::list<Dial> dials;  // One, once it has answered.
    std::string last_sent;
    std::optional<Instant> unanswered_since;
    int doublings = 0;     // Of the patience.
    bool refused = false;  // Wherever a dial has failed so far.
  };

  void Send(uint64_t to, Link& link, std::string bytes);
  void Connect(uint64_t to, Link& link, bool everywhere);
  void OnAnswer(uint64_t from, Dial& dial, const std::string& bytes);
  void OnClose(uint64_t peer, Dial& dial, const Status& why);

  const Runtime runtime_;
  Transport& transport_;
  const uint64_t self_;
  Listener& listener_;
  Duration patience_ = 3s;
  std::map<uint64_t, Link> links_;
  std::multimap<uint64_t, std::unique_ptr<Channel>> accepted_;
};

}  // namespace covey::rpc
