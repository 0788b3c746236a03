#pragma once

#include <deque>
#include <memory>

#include "base/future.h"
#include "base/transport.h"
#include "proto/disk.pb.h"
#include "proto/node.pb.h"
#include "rpc/authority.h"

namespace covey::node {

constexpr char kPeerService[] = "node";

// A certificate for `name`, from the authority on the disk.
StatusOr<rpc::Credentials> CredentialsFrom(const disk::Registry& registry,
                                           std::string_view name);

// Calls to another node.
class Peer {
 public:
  struct Reached {
    std::unique_ptr<Peer> peer;
    proto::PeerReply reply;
  };

  // Tries each address in a node's slot until one answers `first`. An error
  // that the node did not give itself is EHOSTUNREACH, and names the addresses.
  static Task<StatusOr<Reached>> Reach(Executor& executor, Transport& transport,
                                       disk::SlotRecord node,
                                       proto::PeerRequest first);

  Peer(Executor& executor, Transport& transport, std::string address);

  // EHOSTUNREACH if there is no answer in time.
  Task<StatusOr<proto::PeerReply>> Call(proto::PeerRequest request);
  // As if the channel had closed.
  void GiveUp(const Status& why);
  // Gives the reason. Await it once.
  Future<Status> closed() const { return closed_.future(); }
  const std::string& address() const { return address_; }

 private:
  Executor& executor_;
  const std::string address_;
  const std::unique_ptr<Channel> channel_;
  std::deque<Promise<StatusOr<proto::PeerReply>>> calls_;
  Status broken_;
  Promise<Status> closed_;
};

}  // namespace covey::node
