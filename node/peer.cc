#include "node/peer.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/deadline.h"
#include "base/refusal.h"
#include "model/error.h"

namespace covey::node {
namespace {

// A handshake is costly, and the first node asked will usually answer.
constexpr Duration kHeadStart = 50ms;

struct Search {
  std::optional<Peer::Reached> found;
  std::vector<std::string> failures;
  size_t running = 0;
  Signal changed;
};

Status Recognise(const Peer::Sought& sought, const proto::PeerReply& reply) {
  if ((!sought.nonce.empty() && reply.proof().nonce() != sought.nonce) ||
      (sought.id != 0 && reply.self().id() != sought.id)) {
    return PosixError(EHOSTUNREACH, "another node answers there");
  }
  return reply.has_view() ? OkStatus()
                          : PosixError(EHOSTUNREACH, "it is not a member");
}

Task<> Try(std::unique_ptr<Peer> peer, Peer::Sought sought, std::string address,
           Search& search) {
  proto::PeerRequest request;
  request.mutable_prove();
  StatusOr<proto::PeerReply> reply = co_await peer->Call(request);
  const Status status = reply.ok() ? Recognise(sought, *reply) : reply.status();
  if (!status.ok()) {
    search.failures.push_back(absl::StrFormat(
        "node '%s' at %s (%s)", sought.name, address, status.message()));
  } else if (!search.found) {
    search.found = {std::move(peer), *std::move(reply)};
  }
  search.running--;
  search.changed.NotifyAll();
}

}  // namespace

Peer::Sought Peer::Sought::InSlot(const disk::SlotRecord& record) {
  return {.name = record.name(),
          .addresses = {record.addresses().begin(), record.addresses().end()},
          .nonce = record.nonce()};
}

Peer::Sought Peer::Sought::Of(const proto::Member& member) {
  return {.name = member.name(),
          .addresses = {member.addresses().begin(), member.addresses().end()},
          .id = member.id()};
}

Task<StatusOr<Peer::Reached>> Peer::Reach(Executor& executor,
                                          Transport& transport,
                                          std::vector<Sought> nodes) {
  Search search;
  Scope scope(executor);
  for (const Sought& node : nodes) {
    for (const std::string& address : node.addresses) {
      search.running++;
      scope.Spawn(Try(std::make_unique<Peer>(executor, transport, address),
                      node, address, search));
    }
    if (search.running > 0) {
      co_await WaitAtMost(executor, search.changed, kHeadStart);
    }
    if (search.found) break;
  }
  while (!search.found && search.running > 0) co_await search.changed.Wait();
  if (search.found) co_return *std::move(search.found);
  co_return Refusal(
      EHOSTUNREACH, "cannot reach %s; check the network and the firewall",
      search.failures.empty() ? "any node"
                              : absl::StrJoin(search.failures, " or "));
}

Peer::Peer(Executor& executor, Transport& transport, const std::string& address)
    : executor_(executor), channel_(transport.Connect(address, kPeerService)) {
  channel_->Start(executor,
                  {.on_message =
                       [this](const std::string& bytes) {
                         proto::PeerReply reply;
                         if (calls_.empty() || !reply.ParseFromString(bytes))
                           return;
                         calls_.front().Set(model::Unpack(std::move(reply)));
                         calls_.pop_front();
                       },
                   .on_close =
                       [this](const Status& why) {
                         broken_ = PosixError(EHOSTUNREACH, MessageOf(why));
                         for (const auto& call : std::exchange(calls_, {}))
                           call.Set(broken_);
                       }});
}

Task<StatusOr<proto::PeerReply>> Peer::Call(proto::PeerRequest request,
                                            Duration patience) {
  CO_RETURN_IF_ERROR(broken_);
  const auto call = calls_.emplace_back();
  channel_->Send(request.SerializeAsString());
  Timer timer(executor_);
  timer.Start(patience,
              [call] { call.Set(PosixError(EHOSTUNREACH, "no answer")); });
  co_return co_await call.future();
}

}  // namespace covey::node
