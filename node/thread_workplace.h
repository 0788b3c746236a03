#pragma once

#include "base/event_loop.h"
#include "mds/store/volume_store.h"
#include "node/site.h"

namespace covey::node {

// The store blocks this thread while the node's loop does its disk I/O.
class ThreadWorkplace final : public Workplace {
 public:
  explicit ThreadWorkplace(Executor& home) : home_(home) {}

  Runtime runtime() override { return thread_.loop().runtime(); }
  StatusOr<std::unique_ptr<mds::Store>> OpenStore(
      volume::Volume& volume) override {
    return mds::OpenStore(volume, home_, thread_.loop());
  }

 private:
  Executor& home_;
  LoopThread thread_;
};

}  // namespace covey::node
