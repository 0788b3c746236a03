#pragma once

#include <optional>

#include "base/shared_mutex.h"
#include "gate/resource.h"
#include "rpc/conversation.h"

namespace covey::gate {

// The resource's side of GRITS, for one cluster.
class Group {
 public:
  // For a running cluster to answer SetMe. Until then its writes wait, whereas
  // a read-only posture would fail them.
  static constexpr Duration kBootGrace = 3s;
  static constexpr Duration kAnswerPatience = 30s;
  // A later generation than the one that it remembers, but not by this much,
  // needs no challenge. One from before a wrap-around seems far later.
  static constexpr uint64_t kLongestStride = 1 << 15;

  Group(Runtime runtime, ClusterConfig config,
        std::vector<std::unique_ptr<Resource>> resources);

  const ClusterConfig& config() const { return config_; }

  // Takes the boot posture. It goes on trying after an error, and whenever a
  // resource may have restarted.
  // If `open` it allows every node instead.
  void Boot(bool open);
  // Requires: the request has this cluster's cookie.
  Task<grits::Outcome> Serve(grits::Request request, rpc::Conversation& caller);

 private:
  enum class Standing : uint8_t { kBooting, kAllowed, kDenied };

  Task<> Keep();
  Task<Status> Dispatch(const grits::Request& request,
                        rpc::Conversation& caller);
  Task<StatusOr<grits::Order>> Challenge(rpc::Conversation& caller);
  Task<Status> Obey(const grits::Order& order);
  // Unless `all`, or the last has failed, it leaves out the resources that
  // remember.
  Task<Status> Apply(bool all = true);
  Access AccessAt(const Resource& resource, Standing standing) const;
  bool booting() const;

  const Runtime runtime_;
  const ClusterConfig config_;
  const std::vector<std::unique_ptr<Resource>> resources_;
  const Instant booted_;
  bool in_grace_ = true;
  std::map<std::string, Standing> nodes_;
  std::optional<uint64_t> generation_;
  uint64_t orders_ = 0;
  SharedMutex applying_;
  Status trouble_;  // Of the last Apply.
  Scope scope_;
};

}  // namespace covey::gate
