#pragma once

#include <functional>

#include "fence/line.h"
#include "proto/grits.pb.h"

namespace covey::fence {

// The cluster's side of GRITS. Requires: one call at a time.
class GateClient {
 public:
  // Gives the answer to SetMe, or says why the caller has no quorum.
  using Answerer = std::function<Task<StatusOr<grits::Order>>(grits::SetMe)>;

  GateClient(Executor& executor, Equipment& equipment, std::string address,
             std::string cookie)
      : line_(executor, equipment, std::move(address), "grits",
              std::move(cookie)) {}

  // An outcome that has an error is returned as that.
  Task<StatusOr<grits::Outcome>> Call(grits::Request request,
                                      Answerer answer = {});
  Task<StatusOr<grits::Outcome>> Get();

 private:
  Line line_;
};

// Fails if the gate does not know that node.
StatusOr<grits::Access> AccessOf(const grits::Outcome& outcome,
                                 const std::string& node);

}  // namespace covey::fence
