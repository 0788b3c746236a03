#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/shared_mutex.h"
#include "node/roster.h"

namespace covey::node {

// This node's slot: its record on the disk, its lock and its heartbeat.
class Seat {
 public:
  // Takes the slot that `name` had on this host, or else a new one. Fails if a
  // node of that name may be running.
  static Task<StatusOr<std::unique_ptr<Seat>>> Take(
      Runtime runtime, Roster& roster, std::string name,
      std::vector<std::string> addresses);

  uint32_t slot() const { return slot_; }
  const disk::SlotRecord& record() const { return record_; }
  proto::Member member() const;

  // Other nodes see each of these once it has returned.
  Task<Status> SetEpoch(uint64_t epoch, bool serving);
  Task<StatusOr<proto::Proof>> Prove();
  // Requires: no I/O of this node is under way, or will be.
  Task<Status> Leave();

 private:
  Seat(Runtime runtime, Roster& roster, uint32_t slot, disk::SlotRecord record);

  Task<Status> Publish(bool durably);
  Task<> Beat();

  const Runtime runtime_;
  Roster& roster_;
  const uint32_t slot_;
  disk::SlotRecord record_;
  SharedMutex writing_;
  Scope scope_;
};

}  // namespace covey::node
