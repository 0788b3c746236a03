// Slots: where nodes that cannot talk yet leave word for each other.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "base/runtime.h"
#include "base/task.h"
#include "disk/block_device.h"
#include "proto/disk.pb.h"

namespace covey::disk {

// Fails with EINVAL if the record is too long, or neither RUNNING nor LEFT.
StatusOr<Buffer> EncodeSlotRecord(const SlotRecord& record);
// A blank block is UNUSED and a bad one DAMAGED. After a torn write the record
// is whole, but may have no addresses, and every volume dirty.
SlotRecord ParseSlotRecord(std::string_view block);

StatusOr<Buffer> EncodeBallot(const Ballot& ballot);
// A blank block is an empty ballot. Fails with EUCLEAN.
StatusOr<Ballot> ParseBallot(std::string_view block);

// The slots of one disk. Each has a record and a ballot, which only its owner
// writes, and a door, which is shut once anyone has tried to claim it. Slots
// are claimed from 0 up, so those in use end at the first open door.
//
// A read costs one request, unless the slots in use have outgrown its guess or
// it met a write half way. The table must outlive its tasks, and `area` it.
class SlotTable {
 public:
  SlotTable(Runtime runtime, BlockDevice& area, const Label& label);

  // The records, by slot, up to the last slot that anyone tried to claim. Those
  // that nobody won, or whose winner has not written yet, are UNUSED.
  Task<StatusOr<std::vector<SlotRecord>>> ReadAll();
  Task<StatusOr<SlotRecord>> Read(uint32_t slot);

  // Other nodes see the record once this returns; Flush makes it durable, which
  // a heartbeat does not need. Requires: the caller owns `slot`, and its last
  // write of the record has ended.
  Task<Status> Write(uint32_t slot, SlotRecord record);
  Future<Status> Flush() { return area_.Flush(); }

  // Wins, durably, a slot that no other call on any node ever wins, however
  // they are delayed. The caller may use it or hand it to a joining node. It is
  // for good: a node that restarts finds its slot by the name in the record.
  // Fails with ENOSPC if none is left.
  Task<StatusOr<uint32_t>> Claim();

  // For PaxosRegister and repairs. A damaged ballot is nullopt.
  Task<StatusOr<std::vector<std::optional<Ballot>>>> ReadBallots();
  // Durable on return.
  Task<Status> WriteBallot(uint32_t slot, Ballot ballot);

 private:
  enum class Part : uint8_t { kDoor, kRecord, kBallot };

  uint64_t OffsetOf(uint32_t slot, Part part) const;
  static std::string_view BlockOf(const Buffer& slots, uint32_t slot,
                                  Part part);
  // Returns the slots up to the last that is touched.
  Task<StatusOr<Buffer>> Scan();
  Task<StatusOr<Buffer>> ReadBlock(uint64_t offset_bytes);
  // Reads a block again while `is_whole` refuses it, a few times at most.
  Task<StatusOr<Buffer>> ReadSettled(uint64_t offset_bytes,
                                     bool (*is_whole)(std::string_view));
  Task<StatusOr<bool>> EnterSplitter(uint32_t slot);
  Task<Status> SecureDoors(Buffer slots);

  const Runtime runtime_;
  BlockDevice& area_;
  const uint32_t slot_count_;
  const uint64_t slots_offset_bytes_;
  const uint64_t claims_offset_bytes_;
  uint32_t scan_slots_;  // How many the next scan reads at first.
};

}  // namespace covey::disk
