#include "node/roster.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "base/file_identity.h"
#include "node/host.h"

namespace covey::node {
namespace {

using disk::SlotRecord;

constexpr Duration kPollInterval = 100ms;

bool MayBeRunning(const SlotRecord& record) {
  return record.state() == SlotRecord::RUNNING ||
         record.state() == SlotRecord::DAMAGED;
}

SlotRecord DescribeSelf(const disk::DiskInfo& info) {
  SlotRecord record = ThisProcess();
  const auto file =
      Identify(info.image_path.empty() ? info.path : info.image_path);
  if (file.ok() && info.locks_cover_all_paths) {
    record.set_lock_file(absl::StrCat(file->device, ":", file->inode));
  }
  return record;
}

// A slot whose record is damaged has no other name.
std::string NameOf(const SlotRecord& record, uint32_t slot) {
  return record.name().empty() ? absl::StrFormat("slot-%d", slot)
                               : record.name();
}

}  // namespace

Roster::Roster(Runtime runtime, const offline::OpenedDisk& disk)
    : runtime_(runtime),
      disk_(disk),
      self_(DescribeSelf(disk.disk->info())),
      slots_(runtime, *disk.area, disk.label) {}

Task<StatusOr<Roster::Life>> Roster::Judge(uint32_t slot, SlotRecord record) {
  const Instant deadline = runtime_.clock.Now() + kSilence;
  while (true) {
    // The lock comes first: it is released last.
    CO_ASSIGN_OR_RETURN(const bool locked, disk_.IsSlotLocked(slot));
    CO_ASSIGN_OR_RETURN(const SlotRecord now, co_await slots_.Read(slot));
    if (!MayBeRunning(now)) co_return Life::kEnded;
    if (now.state() == record.state() &&
        now.incarnation() != record.incarnation()) {
      co_return Life::kEnded;  // Its successor had proof.
    }
    if (CanSeeLock(record)) co_return locked ? Life::kAlive : Life::kEnded;
    if (locked || now.heartbeat() != record.heartbeat()) co_return Life::kAlive;
    if (runtime_.clock.Now() >= deadline) break;
    co_await Sleep(runtime_.executor, kPollInterval);
  }
  // The silence tells a host that has rebooted from a clone of it.
  const bool rebooted =
      IsSameHost(record, self_) && record.boot_id() != self_.boot_id();
  co_return rebooted ? Life::kEnded : Life::kUnknown;
}

bool Roster::CanSeeLock(const SlotRecord& record) const {
  // One disk can be reached as several files: by two paths, or as a guest's
  // device and as its host's image.
  return !self_.lock_file().empty() && !self_.boot_id().empty() &&
         record.lock_file() == self_.lock_file() &&
         record.boot_id() == self_.boot_id();
}

Task<Status> Roster::Verify(proto::Proof proof) {
  if (proof.slot() >= disk_.label.slot_count()) co_return CopyError();
  CO_ASSIGN_OR_RETURN(const SlotRecord record,
                      co_await slots_.Read(proof.slot()));
  const bool seen = record.nonce() == proof.nonce() &&
                    record.heartbeat() >= proof.heartbeat();
  co_return seen ? OkStatus() : CopyError();
}

Status Roster::CopyError() const {
  return PosixError(
      EMEDIUMTYPE,
      disk_.disk->info().path +
          " is a copy of a cluster's disk, and cannot take part in that "
          "cluster; name the original");
}

Task<Status> Roster::ConfirmDown(std::string name) {
  CO_ASSIGN_OR_RETURN(auto records, co_await slots_.ReadAll());
  bool found = false;
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    SlotRecord& record = records[slot];
    if (NameOf(record, slot) != name) continue;
    found = true;
    if (!MayBeRunning(record)) continue;
    CO_ASSIGN_OR_RETURN(const Life life, co_await Judge(slot, record));
    // It may have come back meanwhile, and then the slot is not ours to write.
    CO_ASSIGN_OR_RETURN(const SlotRecord now, co_await slots_.Read(slot));
    if (!MayBeRunning(now)) continue;
    if (life == Life::kAlive || now.incarnation() != record.incarnation()) {
      co_return PosixError(
          EBUSY, absl::StrFormat("node '%s' is still running on host '%s'; "
                                 "stop it or switch that host off first",
                                 name, record.hostname()));
    }
    record.set_state(SlotRecord::LEFT);
    CO_RETURN_IF_ERROR(co_await slots_.Write(slot, record));
  }
  if (!found) {
    co_return PosixError(
        ENOENT,
        absl::StrFormat("no node is called '%s'; see covey status", name));
  }
  co_return co_await slots_.Flush();
}

std::string DescribeSilence(const SlotRecord& record, uint32_t slot,
                            const std::string& disk_path) {
  return absl::StrFormat(
      "node '%1$s' on host '%2$s' is silent, but nothing proves that it cannot "
      "write; mount there again, or switch that host off and run: covey fence "
      "confirm-down %3$s %1$s",
      NameOf(record, slot), record.hostname(), disk_path);
}

}  // namespace covey::node
