#pragma once

#include <set>
#include <string>

#include "base/future.h"
#include "cms/lease.h"
#include "cms/view.h"
#include "fence/shared_disk.h"

namespace covey::fence {

using Names = std::set<std::string>;

// The right by which a node gives orders to fence devices: it leads, or has
// found no member alive and is about to.
class Mandate {
 public:
  Mandate(Runtime runtime, Host& host, const cms::Lease& lease)
      : runtime_(runtime), host_(host), lease_(lease) {}

  void Lead(const cms::View& view);
  // `roll` is that of the cluster which has died.
  void Form(const Roll& roll, Duration timeout);

  bool leads() const { return !members_.empty(); }
  uint64_t generation() const { return generation_; }
  Duration timeout() const { return timeout_; }
  const Names& members() const { return members_; }
  Signal& changed() { return changed_; }

  // The nodes whose fences have been lifted in this generation.
  const Names& lifted() const { return lifted_; }
  void SetLifted(const std::string& node, bool lifted);

  // Whether the disk still has that generation. If it cannot be read, a lease
  // that was good at any time in the last `leeway` will do.
  Task<Status> Confirm(Duration leeway = 0s);
  // The nodes that are out, and for all that is known may still try to write.
  Task<StatusOr<Names>> FindSuspects();

 private:
  const Runtime runtime_;
  Host& host_;
  const cms::Lease& lease_;
  uint64_t generation_ = 0;
  uint64_t stamp_ = 0;
  Duration timeout_ = cms::kDefaultHeartbeatTimeout;
  Names members_;
  Names lifted_;
  Signal changed_;
};

}  // namespace covey::fence
