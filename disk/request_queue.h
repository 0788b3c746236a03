#pragma once

#include <memory>
#include <string>
#include <vector>

#include "disk/disk.h"
#include "disk/io_engine.h"

namespace covey::disk {

// Turns the requests of a Disk into transfers for an engine, and counts them.
// Destruction waits for all of them.
class RequestQueue {
 public:
  // Errors start with `name`.
  RequestQueue(std::string name, std::unique_ptr<IoEngine> engine,
               uint64_t most_transfer_bytes = 8 * kMiB)
      : name_(std::move(name)),
        most_transfer_bytes_(most_transfer_bytes),
        engine_(*engine),
        owned_(std::move(engine)) {}

  Future<Status> Read(uint64_t offset_bytes, Buffer into);
  Future<Status> Write(uint64_t offset_bytes, std::vector<Buffer> parts);
  Future<Status> Flush();

  void Forgive() { flush_failure_ = OkStatus(); }
  const IoCounters& counters() const { return counters_; }

 private:
  Future<Status> Submit(Transfer::Kind kind, uint64_t offset_bytes,
                        std::vector<Buffer> parts);
  void StartFlush();
  Status NoteFailedFlush(const Status& outcome);

  const std::string name_;
  const uint64_t most_transfer_bytes_;
  IoCounters counters_;
  Status flush_failure_;
  bool flushing_ = false;
  std::vector<Promise<Status>> next_flush_;
  // Completions use the engine while `owned_` is destroying it.
  IoEngine& engine_;
  const std::unique_ptr<IoEngine> owned_;
};

}  // namespace covey::disk
