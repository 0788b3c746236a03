#include "fence/gate_client.h"

namespace covey::fence {

Task<StatusOr<grits::Outcome>> GateClient::Call(grits::Request request,
                                                Answerer answer) {
  CO_ASSIGN_OR_RETURN(Line::Call call, line_.Take());
  while (true) {
    request.set_cookie(line_.secret());
    call->Send(request);
    CO_ASSIGN_OR_RETURN(const auto reply,
                        co_await line_.Receive<grits::Reply>(call));
    if (reply.has_outcome()) {
      line_.GiveBack(std::move(call));
      if (reply.outcome().error().empty()) co_return reply.outcome();
      co_return PosixError(EIO, reply.outcome().error());
    }
    if (!reply.has_set_me() || !answer) {
      co_return PosixError(EPROTO, "the gate has sent something unexpected");
    }
    const StatusOr<grits::Order> order = co_await answer(reply.set_me());
    if (order.ok()) {
      *request.mutable_confirmed() = *order;
    } else {
      request.set_no_quorum(MessageOf(order.status()));
    }
  }
}

Task<StatusOr<grits::Outcome>> GateClient::Get() {
  grits::Request request;
  request.mutable_get();
  return Call(request);
}

StatusOr<grits::Access> AccessOf(const grits::Outcome& outcome,
                                 const std::string& node) {
  for (const grits::Outcome::Node& known : outcome.nodes()) {
    if (known.name() == node) return known.access();
  }
  return PosixError(ENOENT,
                    "the gate's configuration has no node '" + node + "'");
}

}  // namespace covey::fence
