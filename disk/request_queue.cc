#include "disk/request_queue.h"

#include <algorithm>
#include <cerrno>
#include <climits>

#include "absl/strings/str_format.h"
#include "base/refusal.h"

namespace covey::disk {
namespace {

// A write that a reservation has refused is told apart from one that failed.
int ErrnoFor(Transfer::Kind kind, const Status& outcome) {
  return kind != Transfer::Kind::kRead &&
                 ErrnoOf(outcome) == kReservationConflict
             ? kReservationConflict
             : EIO;
}

std::string Explain(const Status& outcome) {
  return MessageOf(ErrnoOf(outcome) == kReservationConflict ? Conflict()
                                                            : outcome);
}

std::vector<std::unique_ptr<Transfer>> Split(Transfer::Kind kind,
                                             uint64_t offset_bytes,
                                             const std::vector<Buffer>& parts,
                                             uint64_t most_bytes) {
  std::vector<std::unique_ptr<Transfer>> transfers;
  uint64_t room_bytes = 0;
  for (const Buffer& part : parts) {
    for (size_t at = 0; at < part.size();) {
      if (room_bytes == 0 || transfers.back()->vectors.size() == IOV_MAX) {
        transfers.push_back(std::make_unique<Transfer>(kind, offset_bytes));
        room_bytes = most_bytes;
      }
      const size_t count = std::min(part.size() - at, room_bytes);
      transfers.back()->vectors.push_back({part.data() + at, count});
      transfers.back()->memory.push_back(part);
      at += count;
      offset_bytes += count;
      room_bytes -= count;
    }
  }
  return transfers;
}

}  // namespace

Future<Status> RequestQueue::Read(uint64_t offset_bytes, Buffer into) {
  counters_.reads++;
  counters_.read_bytes += into.size();
  return Submit(Transfer::Kind::kRead, offset_bytes, {std::move(into)});
}

Future<Status> RequestQueue::Write(uint64_t offset_bytes,
                                   std::vector<Buffer> parts) {
  if (!flush_failure_.ok()) return Ready(flush_failure_);
  counters_.writes++;
  counters_.written_bytes += SizeOf(parts);
  return Submit(Transfer::Kind::kWrite, offset_bytes, std::move(parts));
}

Future<Status> RequestQueue::Submit(Transfer::Kind kind, uint64_t offset_bytes,
                                    std::vector<Buffer> parts) {
  struct Request {
    size_t unfinished = 0;
    Status result;
    Promise<Status> promise;
  };
  auto transfers = Split(kind, offset_bytes, parts, most_transfer_bytes_);
  if (transfers.empty()) return Ready(OkStatus());
  const auto request = std::make_shared<Request>(transfers.size());
  for (std::unique_ptr<Transfer>& transfer : transfers) {
    transfer->done = [this, request, kind,
                      at = transfer->offset_bytes](const Status& outcome) {
      if (!outcome.ok()) {
        request->result.Update(
            PosixError(ErrnoFor(kind, outcome),
                       absl::StrFormat(
                           "%s: %s at byte %d failed: %s", name_,
                           kind == Transfer::Kind::kRead ? "a read" : "a write",
                           at, Explain(outcome))));
      }
      if (--request->unfinished == 0) request->promise.Set(request->result);
    };
    engine_.Submit(std::move(transfer));
  }
  return request->promise.future();
}

// One flush runs at a time, because the kernel tells only one caller of an
// error. Those that come meanwhile may cover later writes, and share the next.
Future<Status> RequestQueue::Flush() {
  if (!flush_failure_.ok()) return Ready(flush_failure_);
  Future<Status> flushed = next_flush_.emplace_back().future();
  if (!flushing_) StartFlush();
  return flushed;
}

void RequestQueue::StartFlush() {
  flushing_ = true;
  counters_.flushes++;
  auto transfer = std::make_unique<Transfer>(Transfer::Kind::kFlush);
  transfer->done =
      [this, waiters = std::exchange(next_flush_, {})](const Status& outcome) {
        flushing_ = false;
        const Status result = outcome.ok() ? outcome : NoteFailedFlush(outcome);
        if (!result.ok()) {
          for (const auto& waiter : std::exchange(next_flush_, {})) {
            waiter.Set(result);
          }
        }
        for (const auto& waiter : waiters) waiter.Set(result);
        if (!next_flush_.empty()) StartFlush();
      };
  engine_.Submit(std::move(transfer));
}

Status RequestQueue::NoteFailedFlush(const Status& outcome) {
  // The disk has not tried these and failed, so a later flush can still work.
  if (ErrnoOf(outcome) == kReservationConflict ||
      ErrnoOf(outcome) == ENOTCONN) {
    return PosixError(
        ErrnoFor(Transfer::Kind::kFlush, outcome),
        absl::StrFormat("%s: a flush failed: %s", name_, Explain(outcome)));
  }
  flush_failure_ = Refusal(EIO, "%s: a flush failed, so writes may be lost: %s",
                           name_, outcome.message());
  return flush_failure_;
}

}  // namespace covey::disk
