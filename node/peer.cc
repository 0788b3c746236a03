#include "node/peer.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "model/error.h"

namespace covey::node {
namespace {

constexpr Duration kPatience = 5s;

}  // namespace

StatusOr<rpc::Credentials> CredentialsFrom(const disk::Registry& registry,
                                           std::string_view name) {
  return rpc::SignNode(
      {registry.authority().certificate_pem(), registry.authority().key_pem()},
      name);
}

Task<StatusOr<Peer::Reached>> Peer::Reach(Executor& executor,
                                          Transport& transport,
                                          disk::SlotRecord node,
                                          proto::PeerRequest first) {
  std::vector<std::string> failures;
  for (const std::string& address : node.addresses()) {
    auto peer = std::make_unique<Peer>(executor, transport, address);
    StatusOr<proto::PeerReply> reply = co_await peer->Call(first);
    // A private address can lead to another node, or back to this one.
    if (reply.ok() && !node.nonce().empty() &&
        reply->proof().nonce() != node.nonce()) {
      reply = PosixError(EHOSTUNREACH, "another node answers there");
    }
    if (reply.ok()) co_return Reached{std::move(peer), *std::move(reply)};
    if (ErrnoOf(reply.status()) != EHOSTUNREACH) co_return reply.status();
    failures.push_back(address + " (" + MessageOf(reply.status()) + ")");
  }
  co_return PosixError(
      EHOSTUNREACH,
      absl::StrFormat("cannot reach node '%s' at %s; check the network and the "
                      "firewall",
                      node.name(), absl::StrJoin(failures, " or ")));
}

Peer::Peer(Executor& executor, Transport& transport, std::string address)
    : executor_(executor),
      address_(std::move(address)),
      channel_(transport.Connect(address_, kPeerService)) {
  channel_->Start(executor,
                  {.on_message =
                       [this](const std::string& bytes) {
                         proto::PeerReply reply;
                         if (calls_.empty() || !reply.ParseFromString(bytes))
                           return;
                         calls_.front().Set(model::Unpack(std::move(reply)));
                         calls_.pop_front();
                       },
                   .on_close = [this](const Status& why) { GiveUp(why); }});
}

void Peer::GiveUp(const Status& why) {
  broken_ = PosixError(EHOSTUNREACH, MessageOf(why));
  for (const auto& call : std::exchange(calls_, {})) call.Set(broken_);
  closed_.Set(why);
}

Task<StatusOr<proto::PeerReply>> Peer::Call(proto::PeerRequest request) {
  CO_RETURN_IF_ERROR(broken_);
  const auto call = calls_.emplace_back();
  channel_->Send(request.SerializeAsString());
  Timer timer(executor_);
  timer.Start(kPatience,
              [call] { call.Set(PosixError(EHOSTUNREACH, "no answer")); });
  co_return co_await call.future();
}

}  // namespace covey::node
