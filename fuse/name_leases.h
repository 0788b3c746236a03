#pragma once

#include <optional>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "fuse/kernel.h"
#include "proto/session.pb.h"

namespace covey::fuse {

// Which names, present or absent, the kernel may be using.
//
// Invalidating a name takes its directory's lock, which the kernel may hold
// while it waits for us: two nodes changing one directory would deadlock. So
// names are only leased, and a change can always outwait the lease.
class NameLeases {
 public:
  NameLeases(Runtime runtime, Kernel& kernel)
      : clock_(runtime.clock), kernel_(kernel), timer_(runtime.executor) {}

  // Returns the timeout for a reply that is about to be sent.
  // Requires: the client owns the directory's NAME token.
  Duration Grant(InodeId directory, const std::string& name);
  // The kernel moves a renamed entry with its timeout.
  void OnRenamed(const proto::Rename& rename);

  // For a directory whose NAME token is being returned.
  std::optional<proto::NameLeases> Report(InodeId directory);
  void Describe(proto::ClientManifest& manifest);
  Task<> Revoke(proto::Names names);

 private:
  struct Directory {
    absl::flat_hash_map<std::string, Instant> expiries;
    Instant last_expiry;
    Instant contended_until;
  };

  Instant ExpiryOf(InodeId directory, const std::string& name) const;
  void Extend(InodeId directory, const std::string& name, Instant expiry);
  void Prune();

  const Clock& clock_;
  Kernel& kernel_;
  absl::flat_hash_map<InodeId, Directory> directories_;
  Timer timer_;
};

}  // namespace covey::fuse
