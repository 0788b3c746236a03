#include "gate/group.h"

#include <algorithm>
#include <cerrno>

#include "base/deadline.h"
#include "base/has.h"
#include "base/log.h"
#include "rpc/authority.h"

namespace covey::gate {
namespace {

using grits::Request;

constexpr int kMostChallenges = 3;

}  // namespace

Group::Group(Runtime runtime, ClusterConfig config,
             std::vector<std::unique_ptr<Resource>> resources)
    : runtime_(runtime),
      config_(std::move(config)),
      resources_(std::move(resources)),
      booted_(runtime.clock.Now()),
      scope_(runtime.executor) {
  for (const std::string& name : config_.nodes)
    nodes_[name] = Standing::kBooting;
}

void Group::Boot(bool open) {
  for (auto& [name, standing] : nodes_) {
    if (open) standing = Standing::kAllowed;
  }
  // Nobody may take it that the disk has been closed all this time.
  if (open) orders_++;
  scope_.Spawn(Keep());
}

Task<grits::Outcome> Group::Serve(Request request, rpc::Conversation& caller) {
  grits::Outcome outcome;
  outcome.set_error(MessageOf(co_await Dispatch(request, caller)));
  if (generation_) outcome.set_generation(*generation_);
  for (const auto& [name, standing] : nodes_) {
    grits::Outcome::Node& node = *outcome.add_nodes();
    node.set_name(name);
    for (const auto& resource : resources_) {
      node.set_access(std::max(node.access(), AccessAt(*resource, standing)));
    }
  }
  co_return outcome;
}

// A target that restarts forgets who may log in, and so may a firewall.
Task<> Group::Keep() {
  for (int round = 0;; round++) {
    in_grace_ = round == 0;
    const bool was_well = trouble_.ok();
    // One that remembers may have been changed through NATALIE since.
    const bool all = round == 1 && booting();
    if (const Status status = co_await Apply(all); !status.ok() && was_well) {
      LogError("cluster %s: %s", config_.name, status.message());
    }
    co_await Sleep(runtime_.executor, kBootGrace);
  }
}

Task<Status> Group::Dispatch(const Request& request,
                             rpc::Conversation& caller) {
  switch (request.kind_case()) {
    case Request::kGet:
      for (const auto& resource : resources_) {
        CO_RETURN_IF_ERROR(co_await resource->Check());
      }
      co_return trouble_;
    case Request::kDenySelf:
      if (!nodes_.contains(request.deny_self())) {
        co_return PosixError(ENOENT, "the gate does not know that node");
      }
      LogInfo("cluster %s: %s denies itself", config_.name,
              request.deny_self());
      nodes_[request.deny_self()] = Standing::kDenied;
      co_return co_await Apply();
    case Request::kAttend:
      if (!booting()) co_return trouble_;
      break;
    case Request::kSet:
      // Otherwise it is suspicious: none is remembered, or this one is not
      // later.
      if (const uint64_t generation = request.set().generation();
          generation_ && generation > *generation_ &&
          generation - *generation_ < kLongestStride) {
        co_return co_await Obey(request.set());
      }
      break;
    default:
      co_return PosixError(ENOSYS, "the gate does not know that request");
  }
  CO_ASSIGN_OR_RETURN(const grits::Order order, co_await Challenge(caller));
  co_return co_await Obey(order);
}

// An answer is void if another order has come in since the question.
Task<StatusOr<grits::Order>> Group::Challenge(rpc::Conversation& caller) {
  for (int attempt = 0; attempt < kMostChallenges; attempt++) {
    const uint64_t orders = orders_;
    grits::Reply question;
    question.mutable_set_me()->set_booting(booting());
    if (orders == 0) {
      question.mutable_set_me()->set_untouched_ns(
          (runtime_.clock.Now() - booted_).count());
    }
    caller.Send(question);
    CO_ASSIGN_OR_RETURN(
        const Request answer,
        co_await Within<StatusOr<Request>>(
            runtime_.executor, kAnswerPatience, caller.Receive<Request>(),
            PosixError(ETIMEDOUT, "SetMe has had no answer")));
    if (!answer.has_confirmed() ||
        !rpc::IsSameSecret(answer.cookie(), config_.cookie)) {
      co_return PosixError(EPERM, "the caller has not confirmed its quorum: " +
                                      answer.no_quorum());
    }
    if (orders == orders_) co_return answer.confirmed();
  }
  co_return PosixError(EAGAIN, "other orders keep coming in");
}

Task<Status> Group::Obey(const grits::Order& order) {
  orders_++;
  // No membership has generation 0, so that says nothing of which is the
  // latest.
  generation_ = order.generation();
  if (generation_ == 0) generation_.reset();
  for (auto& [name, standing] : nodes_) {
    const Standing before = standing;
    if (Has(order.deny(), name)) {
      standing = Standing::kDenied;
    } else if (Has(order.allow(), name) ||
               (order.allow_others() && before == Standing::kBooting)) {
      standing = Standing::kAllowed;
    }
    if (standing == before) continue;
    LogInfo("cluster %s: generation %d %s %s", config_.name, order.generation(),
            standing == Standing::kAllowed ? "allows" : "denies", name);
  }
  return Apply();
}

Task<Status> Group::Apply(bool all) {
  const SharedMutex::Lock lock(applying_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  all = all || !trouble_.ok();  // Or its success would hide the failure.
  Scope scope(runtime_.executor);
  std::vector<Future<Status>> changes;
  for (const auto& resource : resources_) {
    if (!all && resource->remembers()) continue;
    Rights rights;
    for (const auto& [name, standing] : nodes_) {
      rights[name] = AccessAt(*resource, standing);
    }
    changes.push_back(Start(scope, resource->Apply(std::move(rights))));
  }
  co_return trouble_ = co_await AwaitAll(std::move(changes));
}

Access Group::AccessAt(const Resource& resource, Standing standing) const {
  if (standing == Standing::kAllowed) return grits::WRITE;
  if (standing == Standing::kDenied) return resource.denied_access();
  return in_grace_ && !resource.remembers() ? grits::NONE : config_.boot;
}

bool Group::booting() const {
  return std::ranges::any_of(nodes_, [](const auto& entry) {
    return entry.second == Standing::kBooting;
  });
}

}  // namespace covey::gate
