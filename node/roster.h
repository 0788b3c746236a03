#pragma once

#include <string>
#include <vector>

#include "disk/slots.h"
#include "offline/open_disk.h"
#include "proto/node.pb.h"

namespace covey::node {

// What the disk's slots tell of the nodes that have used it.
class Roster {
 public:
  static constexpr Duration kHeartbeatInterval = 500ms;
  // A heartbeat that stands still for this long has stopped.
  static constexpr Duration kSilence = 3s;

  enum class Life : uint8_t {
    kAlive,
    kEnded,    // Proven unable to write.
    kUnknown,  // Silent, but it may only be paused.
  };

  // `disk` must outlive it.
  Roster(Runtime runtime, const offline::OpenedDisk& disk);

  disk::SlotTable& slots() { return slots_; }
  const offline::OpenedDisk& disk() const { return disk_; }

  // What became of the node that wrote `record`. It may take kSilence to tell.
  Task<StatusOr<Life>> Judge(uint32_t slot, disk::SlotRecord record);
  // A record with only this host, this process and where it locks the disk.
  const disk::SlotRecord& self() const { return self_; }
  // Whether this host's locks show if that node lives.
  bool CanSeeLock(const disk::SlotRecord& record) const;

  // Fails unless this disk has what another node says that it has just written.
  Task<Status> Verify(proto::Proof proof);
  Status CopyError() const;

  // Takes an administrator's word that a silent node has ended.
  Task<Status> ConfirmDown(std::string name);

 private:
  const Runtime runtime_;
  const offline::OpenedDisk& disk_;
  const disk::SlotRecord self_;
  disk::SlotTable slots_;
};

// Why Covey waits for a node of unknown fate, and what ends the wait.
std::string DescribeSilence(const disk::SlotRecord& record, uint32_t slot,
                            const std::string& disk_path);

}  // namespace covey::node
