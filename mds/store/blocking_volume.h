#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "base/buffer.h"
#include "base/runtime.h"
#include "base/status.h"
#include "base/task.h"
#include "volume/volume.h"

namespace covey::mds::store {

// Lets threads that may block use a volume that belongs to an executor. The
// first failure is final: the volume is not touched again. Thread-safe, but
// Read and Write must not be called from that executor.
class BlockingVolume {
 public:
  struct Transfer {
    uint64_t first_block = 0;
    Buffer data;
  };

  BlockingVolume(volume::Volume& volume, Executor& executor);
  ~BlockingVolume();

  uint64_t size_blocks() const { return size_blocks_; }

  // The transfers of one call run in parallel.
  Status Read(std::vector<Transfer> transfers);
  Status Write(std::vector<Transfer> transfers);
  // Also makes these and all earlier writes durable.
  Status WriteAndFlush(std::vector<Transfer> transfers);

  // Fails the calls that are waiting and all later ones. Returns the first
  // failure.
  Status Fail(const Status& why);
  Status health() const;

 private:
  enum class Action : uint8_t { kRead, kWrite, kWriteAndFlush };
  struct Shared;

  Status Run(Action action, std::vector<Transfer> transfers);

  Executor& executor_;
  const uint64_t size_blocks_;
  const std::shared_ptr<Shared> shared_;  // Requests may outlive this object.
  std::unique_ptr<Scope> requests_;       // Used only on the executor.
};

}  // namespace covey::mds::store
