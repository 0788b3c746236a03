#pragma once

#include <memory>
#include <vector>

#include "base/future.h"
#include "base/range_set.h"
#include "mdc/server_link.h"
#include "volume/volume.h"

namespace covey::mdc {

// The volume as one client uses it: it knows what is in flight and what is not
// yet flushed, and starts nothing once the client has failed.
class DataDisk {
 public:
  // How long a write may stay in the disk's cache if nobody flushes it.
  static constexpr Duration kFlushDelay = 1s;

  DataDisk(Executor& executor, volume::Volume& volume, ServerLink& link)
      : executor_(executor),
        volume_(volume),
        link_(link),
        timer_(executor),
        scope_(executor) {}

  uint32_t sector_bytes() const { return volume_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into);
  // Writes that follow each other, in one turn of the executor and on the disk,
  // go as one and succeed or fail together.
  Future<Status> Write(uint64_t offset_bytes, std::vector<Buffer> parts);

  // Makes the writes that have completed durable. Free if there are none.
  // A failure fails the client, as nobody can tell what was lost.
  Task<Status> Flush();
  // Makes the next Flush a real one, for the sake of other nodes' writes.
  void AssumeWritten() { written_++; }

  // Both count completed writes.
  uint64_t written() const { return written_; }
  uint64_t flushed() const { return flushed_; }

  Task<> WaitUntilIdle();

 private:
  struct JointWrite {
    Range bytes;
    std::vector<Buffer> parts;
    std::vector<Promise<Status>> callers;
  };

  Task<> WriteSoon(std::shared_ptr<JointWrite> write);
  Task<Status> Track(Future<Status> request, bool is_write);
  Task<> FlushInBackground();

  Executor& executor_;
  volume::Volume& volume_;
  ServerLink& link_;
  std::shared_ptr<JointWrite> joinable_;  // The last, until it is sent.
  uint64_t in_flight_ = 0;
  uint64_t written_ = 0;  // These three count completed writes.
  uint64_t flushing_ = 0;
  uint64_t flushed_ = 0;
  Signal progress_;
  Timer timer_;
  Scope scope_;
};

}  // namespace covey::mdc
