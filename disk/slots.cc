#include "disk/slots.h"

#include <algorithm>
#include <cerrno>

#include "disk/back_off.h"
#include "disk/frame.h"
#include "disk/label.h"

namespace covey::disk {
namespace {

constexpr std::string_view kRecordMagic = "COVEYSLT";
constexpr std::string_view kAddressesMagic = "COVEYADR";
constexpr std::string_view kBallotMagic = "COVEYBAL";
constexpr std::string_view kShutDoor = "COVEYDOR";

constexpr uint32_t kFirstScanSlots = 16;
// One shows where the slots in use end, and one leaves room for a newcomer.
constexpr uint32_t kSpareScanSlots = 2;
// Far more than can ever be run, and far from overflow.
constexpr uint64_t kHighestBallot = uint64_t{1} << 62;

bool IsStorable(SlotRecord::State state) {
  return state == SlotRecord::RUNNING || state == SlotRecord::LEFT;
}

bool IsWholeRecord(std::string_view block) {
  return ParseSlotRecord(block).state() != SlotRecord::DAMAGED;
}

bool IsWholeBallot(std::string_view block) { return ParseBallot(block).ok(); }

}  // namespace

StatusOr<Buffer> EncodeSlotRecord(const SlotRecord& record) {
  SlotRecord head = record;
  SlotRecord tail;
  tail.set_incarnation(record.incarnation());
  tail.mutable_addresses()->Swap(head.mutable_addresses());
  tail.mutable_dirty()->Swap(head.mutable_dirty());
  head.clear_dirty_admitted();
  for (const SlotRecord::Dirty& dirty : tail.dirty()) {
    head.set_dirty_admitted(std::max(head.dirty_admitted(), dirty.admitted()));
  }
  std::string bytes = Frame(kRecordMagic, head);
  const std::string rest = Frame(kAddressesMagic, tail);
  if (!IsStorable(record.state())) {
    return PosixError(EINVAL, "a slot's node must be running or have left");
  }
  if (bytes.size() > kAtomicBytes || rest.size() > kBlockBytes - kAtomicBytes) {
    return PosixError(EINVAL,
                      "the node's name or addresses are too long for its slot");
  }
  bytes.resize(kAtomicBytes);
  return PadToBlocks(bytes + rest);
}

SlotRecord ParseSlotRecord(std::string_view block) {
  const std::string_view head = block.substr(0, kAtomicBytes);
  SlotRecord record;
  if (IsBlank(head)) return record;
  if (!ParseFrame(kRecordMagic, head, record).ok() ||
      !IsStorable(record.state())) {
    record.Clear();
    record.set_state(SlotRecord::DAMAGED);
    return record;
  }
  SlotRecord tail;
  record.clear_dirty();
  if (ParseFrame(kAddressesMagic, block.substr(head.size()), tail).ok() &&
      tail.incarnation() == record.incarnation()) {
    record.mutable_addresses()->Swap(tail.mutable_addresses());
    record.mutable_dirty()->Swap(tail.mutable_dirty());
  } else if (record.dirty_admitted() != 0) {
    record.add_dirty()->set_admitted(record.dirty_admitted());
  }
  record.clear_dirty_admitted();
  return record;
}

StatusOr<Buffer> EncodeBallot(const Ballot& ballot) {
  const std::string bytes = Frame(kBallotMagic, ballot);
  if (bytes.size() > kAtomicBytes) {
    return PosixError(EINVAL, "a ballot is too long for one sector");
  }
  return PadToBlocks(bytes);
}

StatusOr<Ballot> ParseBallot(std::string_view block) {
  const std::string_view head = block.substr(0, kAtomicBytes);
  Ballot ballot;
  if (IsBlank(head)) return ballot;
  if (!ParseFrame(kBallotMagic, head, ballot).ok() ||
      ballot.accepted() > ballot.promised() ||
      ballot.promised() > kHighestBallot) {
    return PosixError(EUCLEAN, "a ballot is damaged");
  }
  return ballot;
}

SlotTable::SlotTable(Runtime runtime, BlockDevice& area, const Label& label)
    : runtime_(runtime),
      area_(area),
      slot_count_(label.slot_count()),
      slots_offset_bytes_(label.slots_offset_bytes()),
      claims_offset_bytes_(label.claims_offset_bytes()),
      scan_slots_(kFirstScanSlots) {}

Task<StatusOr<std::vector<SlotRecord>>> SlotTable::ReadAll() {
  CO_ASSIGN_OR_RETURN(const Buffer slots, co_await Scan());
  std::vector<SlotRecord> records(slots.size() / kSlotBytes);
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    records[slot] = ParseSlotRecord(BlockOf(slots, slot, Part::kRecord));
    if (records[slot].state() != SlotRecord::DAMAGED) continue;
    CO_ASSIGN_OR_RETURN(records[slot], co_await Read(slot));
  }
  co_return records;
}

Task<StatusOr<SlotRecord>> SlotTable::Read(uint32_t slot) {
  // The number may have come from a peer.
  if (slot >= slot_count_) co_return PosixError(EINVAL, "no such slot");
  CO_ASSIGN_OR_RETURN(
      const Buffer block,
      co_await ReadSettled(OffsetOf(slot, Part::kRecord), IsWholeRecord));
  co_return ParseSlotRecord(block.view());
}

Task<Status> SlotTable::Write(uint32_t slot, SlotRecord record) {
  if (slot >= slot_count_) co_return PosixError(EINVAL, "no such slot");
  CO_ASSIGN_OR_RETURN(const Buffer block, EncodeSlotRecord(record));
  co_return co_await area_.Write(OffsetOf(slot, Part::kRecord), {block});
}

Task<StatusOr<uint32_t>> SlotTable::Claim() {
  // Every lost attempt leaves one more door shut, so this ends.
  for (int attempt = 0;; attempt++) {
    const Instant began = runtime_.clock.Now();
    CO_ASSIGN_OR_RETURN(const Buffer slots, co_await Scan());
    const uint32_t slot = slots.size() / kSlotBytes;
    if (slot == slot_count_) {
      co_return PosixError(ENOSPC,
                           "all of the disk's node slots are taken; use the "
                           "name of a node that has left");
    }
    CO_ASSIGN_OR_RETURN(const bool won, co_await EnterSplitter(slot));
    if (won) {
      CO_RETURN_IF_ERROR(co_await SecureDoors(slots));
      co_return slot;
    }
    co_await BackOff(runtime_, began, attempt);
  }
}

// Lamport's splitter. Of those who find the door open, only the last to have
// signed can still find its signature after shutting the door.
Task<StatusOr<bool>> SlotTable::EnterSplitter(uint32_t slot) {
  const uint64_t claim_offset = claims_offset_bytes_ + (slot * kBlockBytes);
  const uint64_t door_offset = OffsetOf(slot, Part::kDoor);
  const Buffer signature = PadToBlocks(NewUuid(runtime_.random));
  CO_RETURN_IF_ERROR(co_await area_.Write(claim_offset, {signature}));
  CO_ASSIGN_OR_RETURN(const Buffer door, co_await ReadBlock(door_offset));
  if (!IsBlank(door.view())) co_return false;
  CO_RETURN_IF_ERROR(
      co_await area_.Write(door_offset, {PadToBlocks(kShutDoor)}));
  CO_ASSIGN_OR_RETURN(const Buffer claim, co_await ReadBlock(claim_offset));
  co_return claim.view() == signature.view();
}

// A door that we saw shut may be another's write in flight, which our flush
// would not cover. If a power cut reopened it, scans would stop short of us.
Task<Status> SlotTable::SecureDoors(Buffer slots) {
  const Buffer shut = PadToBlocks(kShutDoor);
  std::vector<Future<Status>> writes;
  for (uint32_t slot = 0; slot < slots.size() / kSlotBytes; slot++) {
    // Whoever wrote a record did so after the door had been made durable.
    if (!IsBlank(BlockOf(slots, slot, Part::kRecord))) continue;
    writes.push_back(area_.Write(OffsetOf(slot, Part::kDoor), {shut}));
  }
  CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(writes)));
  co_return co_await area_.Flush();
}

Task<StatusOr<std::vector<std::optional<Ballot>>>> SlotTable::ReadBallots() {
  CO_ASSIGN_OR_RETURN(const Buffer slots, co_await Scan());
  std::vector<std::optional<Ballot>> ballots(slots.size() / kSlotBytes);
  for (uint32_t slot = 0; slot < ballots.size(); slot++) {
    StatusOr<Ballot> ballot = ParseBallot(BlockOf(slots, slot, Part::kBallot));
    if (!ballot.ok()) {
      CO_ASSIGN_OR_RETURN(
          const Buffer block,
          co_await ReadSettled(OffsetOf(slot, Part::kBallot), IsWholeBallot));
      ballot = ParseBallot(block.view());
    }
    if (ballot.ok()) ballots[slot] = *std::move(ballot);
  }
  co_return ballots;
}

Task<Status> SlotTable::WriteBallot(uint32_t slot, Ballot ballot) {
  if (slot >= slot_count_) co_return PosixError(EINVAL, "no such slot");
  CO_ASSIGN_OR_RETURN(const Buffer block, EncodeBallot(ballot));
  CO_RETURN_IF_ERROR(
      co_await area_.Write(OffsetOf(slot, Part::kBallot), {block}));
  co_return co_await area_.Flush();
}

uint64_t SlotTable::OffsetOf(uint32_t slot, Part part) const {
  return slots_offset_bytes_ + (slot * kSlotBytes) +
         (static_cast<uint64_t>(part) * kBlockBytes);
}

std::string_view SlotTable::BlockOf(const Buffer& slots, uint32_t slot,
                                    Part part) {
  return slots.view().substr(
      (slot * kSlotBytes) + (static_cast<uint64_t>(part) * kBlockBytes),
      kBlockBytes);
}

Task<StatusOr<Buffer>> SlotTable::Scan() {
  constexpr uint32_t kGrowth = 4;
  for (uint32_t count = scan_slots_;; count *= kGrowth) {
    count = std::min(count, slot_count_);
    const Buffer slots = Buffer::Uninitialized(count * kSlotBytes);
    CO_RETURN_IF_ERROR(co_await area_.Read(slots_offset_bytes_, slots));
    // Up to the last that is touched, so that damage which blanks one slot does
    // not hide its neighbours.
    uint32_t used = count;
    while (used > 0 &&
           IsBlank(slots.view().substr((used - 1) * kSlotBytes, kSlotBytes))) {
      used--;
    }
    if (used < count || count == slot_count_) {
      scan_slots_ = used + kSpareScanSlots;
      co_return slots.Slice(0, used * kSlotBytes);
    }
  }
}

Task<StatusOr<Buffer>> SlotTable::ReadBlock(uint64_t offset_bytes) {
  const Buffer block = Buffer::Uninitialized(kBlockBytes);
  CO_RETURN_IF_ERROR(co_await area_.Read(offset_bytes, block));
  co_return block;
}

Task<StatusOr<Buffer>> SlotTable::ReadSettled(
    uint64_t offset_bytes, bool (*is_whole)(std::string_view)) {
  for (int reads = 1;; reads++) {
    CO_ASSIGN_OR_RETURN(Buffer block, co_await ReadBlock(offset_bytes));
    if (reads == kReadsToSettle || is_whole(block.view())) co_return block;
    co_await Sleep(runtime_.executor, reads * 5ms);
  }
}

}  // namespace covey::disk
