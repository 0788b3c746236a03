#pragma once

#include <string>

#include "base/status.h"
#include "proto/coordinator.pb.h"

namespace covey::gate {

// The keys that the nodes of any number of clusters keep with an arbiter or a
// gate. Each cluster's are in a file, which only its ledger's name leads to.
// Every call blocks.
class KeyLedger {
 public:
  // `identity` tells this one from all others.
  KeyLedger(std::string folder, std::string identity)
      : folder_(std::move(folder)), identity_(std::move(identity)) {}

  // A change is durable before it is reported.
  proto::KeyReply Serve(const proto::KeyRequest& request) const;

 private:
  StatusOr<bool> Change(const proto::KeyRequest& request) const;

  const std::string folder_;
  const std::string identity_;
};

}  // namespace covey::gate
