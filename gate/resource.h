#pragma once

#include <memory>

#include "base/task.h"
#include "gate/config.h"

namespace covey::gate {

class Exports;

// Storage that a gate guards for one cluster.
class Resource {
 public:
  virtual ~Resource() = default;

  // Gives each node no more than `rights`, and returns once no write of a node
  // that may not write can still land. Repeating it does no harm.
  // Requires: one call at a time.
  virtual Task<Status> Apply(Rights rights) = 0;
  // Whether Apply could do that. It changes nothing.
  virtual Task<Status> Check() = 0;
  // Whether it has kept its rights from before the gate started.
  virtual bool remembers() const { return false; }
  // The most that a node may keep there when it is denied.
  virtual Access denied_access() const { return grits::NONE; }
};

// LUN masking in tgt.
std::unique_ptr<Resource> NewTarget(Executor& executor, TargetConfig config);
// A table of nftables, with a name of its own.
std::unique_ptr<Resource> NewFilter(Executor& executor, std::string table,
                                    FilterConfig config);
std::unique_ptr<Resource> NewExport(Exports& exports, std::string directory,
                                    ByNode addresses);

}  // namespace covey::gate
