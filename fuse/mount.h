#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/histogram.h"
#include "fuse/kernel_options.h"
#include "mdc/client.h"

namespace covey::fuse {

struct MountOptions {
  KernelOptions kernel;
  bool update_atime = true;
  mdc::ClientOptions client;
};

// A filesystem on a directory: a client, and the kernel in front of it.
class Mount {
 public:
  struct Counters {
    uint64_t requests = 0;
    uint64_t timeouts = 0;  // Waits for the kernel that only time could end.
    std::map<std::string, Histogram> latencies;  // By the kind of request.
  };

  static std::unique_ptr<Mount> Make(EventLoop& loop, volume::Volume& volume,
                                     cms::Lease& lease, MountOptions options);

  // A program that is unmounting it returns only now.
  virtual ~Mount() = default;

  // Returns once the directory works. After a failure the client has left.
  virtual Task<Status> Start() = 0;
  // Returns once it has been unmounted, everything is durable and the client
  // has left. Await it once.
  virtual Task<Status> Run() = 0;
  // Unmounts it even if it is busy. Does nothing until Start has ended.
  virtual void Stop() = 0;

  virtual mdc::Client& client() = 0;
  virtual const MountOptions& options() const = 0;
  virtual dev_t device() const = 0;
  virtual Counters counters() const = 0;
  // What this mount cannot promise, a line each.
  virtual std::vector<std::string> warnings() const = 0;
};

}  // namespace covey::fuse
