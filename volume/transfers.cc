#include "volume/transfers.h"

#include <cstring>

#include "base/byte_range.h"
#include "base/log.h"
#include "base/refusal.h"
#include "disk/frame.h"
#include "disk/reservations.h"

namespace covey::volume {
namespace {

using Copy = Geometry::Copy;
using Member = Geometry::Member;
using Piece = Geometry::Piece;

Status CheckUsable(const Transfers& transfers, const Member& disk) {
  if (disk.area != nullptr && !transfers.dropped.contains(disk.uuid))
    return OkStatus();
  return Refusal(EIO, "%s is missing", disk.path);
}

Future<Status> ReadCopy(const Transfers& transfers, const Copy& copy,
                        Buffer into) {
  Status usable = CheckUsable(transfers, *copy.disk);
  if (!usable.ok()) return Ready(std::move(usable));
  return copy.disk->area->Read(copy.offset_bytes, std::move(into));
}

Future<Status> WriteCopy(const Transfers& transfers, const Copy& copy,
                         std::vector<Buffer> parts) {
  Status usable = CheckUsable(transfers, *copy.disk);
  if (!usable.ok()) return Ready(std::move(usable));
  return copy.disk->area->Write(copy.offset_bytes, std::move(parts));
}

bool IsDoubtful(const Copy& copy) {
  return copy.disk->area != nullptr && copy.disk->area->doubtful();
}

// Its current copies, from the one whose turn it is.
auto Sources(const Piece& piece, uint64_t turn) {
  auto copies = piece.copies;
  copies.erase(std::ranges::remove_if(copies, &Copy::stale).begin(),
               copies.end());
  std::ranges::rotate(copies, copies.begin() + (turn % copies.size()));
  return copies;
}

// The node does not give up its place for a leg that has lost its cache, so
// nothing may have been taken from that.
Status Vet(const Piece& piece, const Copy& copy, Status read) {
  if (piece.copies.size() == 1 || !IsDoubtful(copy)) return read;
  return Refusal(EAGAIN, "%s has been out of reach", copy.disk->path);
}

uint64_t CountDiffering(const Buffer& a, const Buffer& b) {
  uint64_t bytes = 0;
  for (size_t at = 0; at < a.size(); at += kBlockBytes) {
    const size_t count = std::min<size_t>(kBlockBytes, a.size() - at);
    if (std::memcmp(a.data() + at, b.data() + at, count) != 0) bytes += count;
  }
  return bytes;
}

Task<Transfers::Reconciled> ReconcilePiece(const Transfers& transfers,
                                           Piece piece, Buffer data,
                                           Transfers::Compare compare) {
  using Compare = Transfers::Compare;
  Transfers::Reconciled result;
  const Member* source = nullptr;
  for (const Copy& copy : Sources(piece, 0)) {
    source = copy.disk;
    result.read = Vet(piece, copy, co_await ReadCopy(transfers, copy, data));
    if (result.read.ok() || ErrnoOf(result.read) == EAGAIN) break;
  }
  if (!result.read.ok()) co_return result;
  // Zeros are not written over zeros, so that thin disks stay thin.
  const bool blank = disk::IsBlank(data.view());
  std::vector<std::pair<const Member*, Future<Status>>> writes;
  for (const Copy& copy : piece.copies) {
    if (!copy.stale && (copy.disk == source || compare == Compare::kNo))
      continue;
    uint64_t differing = data.size();
    if (!copy.stale || blank) {
      const Buffer other = Buffer::Uninitialized(data.size());
      const Status read = co_await ReadCopy(transfers, copy, other);
      if (read.ok()) differing = CountDiffering(data, other);
      if (const Status usable = CheckUsable(transfers, *copy.disk);
          !usable.ok()) {
        result.faults[copy.disk->uuid] = usable;
      }
    }
    if (!copy.stale)
      result.differing_bytes = std::max(result.differing_bytes, differing);
    if (differing > 0 && (copy.stale || compare == Compare::kMend)) {
      writes.emplace_back(copy.disk, WriteCopy(transfers, copy, {data}));
    }
  }
  for (auto& [disk, write] : writes) {
    if (Status status = co_await write; !status.ok())
      result.faults[disk->uuid] = status;
  }
  co_return result;
}

}  // namespace

Status ErrorOf(const Faults& faults) {
  Status error;
  for (const auto& [uuid, status] : faults) {
    if (ErrnoOf(status) == disk::kReservationConflict) return status;
    error.Update(status);
  }
  return error;
}

Uuids UuidsOf(const Faults& faults) {
  Uuids uuids;
  for (const auto& [uuid, why] : faults) uuids.insert(uuid);
  return uuids;
}

Task<Status> Transfers::Read(uint64_t offset_bytes, Buffer into,
                             bool spread) const {
  const std::vector<Piece> pieces =
      geometry->Map({offset_bytes, offset_bytes + into.size()});
  const auto sources = [&](const Piece& piece) {
    const uint64_t turn = spread ? piece.bytes.begin / kMiB : 0;
    const auto copies = Sources(piece, turn);
    return IsDoubtful(copies[0]) ? Sources(piece, turn + 1) : copies;
  };
  struct Attempt {
    decltype(Piece::copies) copies;
    Future<Status> first;
  };
  std::vector<Attempt> attempts;
  attempts.reserve(pieces.size());
  for (const Piece& piece : pieces) {
    const auto copies = sources(piece);
    attempts.push_back(
        {copies,
         ReadCopy(*this, copies[0], PartOf(into, offset_bytes, piece.bytes))});
  }
  Status result;
  for (size_t i = 0; i < pieces.size(); i++) {
    auto& [copies, first] = attempts[i];
    Status status = Vet(pieces[i], copies[0], co_await first);
    for (size_t next = 1; !status.ok() && next < copies.size(); next++) {
      const Buffer part = PartOf(into, offset_bytes, pieces[i].bytes);
      Status other = Vet(pieces[i], copies[next],
                         co_await ReadCopy(*this, copies[next], part));
      if (other.ok() && ErrnoOf(status) == EIO && dropped.empty()) {
        LogWarning("%s; another leg has been read", status.message());
      }
      if (other.ok() || ErrnoOf(status) != EAGAIN) status = std::move(other);
    }
    result.Update(status);
  }
  co_return result;
}

Task<Faults> Transfers::Write(uint64_t offset_bytes,
                              std::vector<Buffer> parts) const {
  // What lies side by side on a disk goes in one request.
  struct Request {
    Copy copy;
    uint64_t end_bytes;
    std::vector<Buffer> parts;
  };
  std::vector<Request> requests;
  for (const Buffer& part : parts) {
    for (const Piece& piece :
         geometry->Map({offset_bytes, offset_bytes + part.size()})) {
      for (const Copy& copy : piece.copies) {
        auto request =
            std::ranges::find_if(requests, [&](const Request& earlier) {
              return earlier.copy.disk == copy.disk &&
                     earlier.end_bytes == copy.offset_bytes;
            });
        if (request == requests.end()) {
          request = requests.insert(request, {copy, copy.offset_bytes, {}});
        }
        request->parts.push_back(PartOf(part, offset_bytes, piece.bytes));
        request->end_bytes += piece.bytes.length();
      }
    }
    offset_bytes += part.size();
  }
  std::vector<Future<Status>> writes;
  writes.reserve(requests.size());
  for (Request& request : requests) {
    writes.push_back(WriteCopy(*this, request.copy, std::move(request.parts)));
  }
  Faults faults;
  for (size_t i = 0; i < writes.size(); i++) {
    const Status status = co_await writes[i];
    if (!status.ok()) faults[requests[i].copy.disk->uuid] = status;
  }
  co_return faults;
}

Task<Faults> Transfers::Flush() const {
  std::map<std::string, Future<Status>> flushes;
  for (const auto& [uuid, disk] : geometry->disks()) {
    const Status usable = CheckUsable(*this, disk);
    flushes.emplace(uuid, usable.ok() ? disk.area->Flush() : Ready(usable));
  }
  Faults faults;
  for (auto& [uuid, flush] : flushes) {
    if (Status status = co_await flush; !status.ok()) faults[uuid] = status;
  }
  co_return faults;
}

Task<Transfers::Reconciled> Transfers::Reconcile(uint64_t offset_bytes,
                                                 Buffer into,
                                                 Compare compare) const {
  Scope scope(executor);
  std::vector<Future<Reconciled>> pieces;
  for (const Piece& piece :
       geometry->Map({offset_bytes, offset_bytes + into.size()})) {
    pieces.push_back(Start(
        scope,
        ReconcilePiece(*this, piece, PartOf(into, offset_bytes, piece.bytes),
                       compare)));
  }
  Reconciled all;
  for (Future<Reconciled>& piece : pieces) all.Add(co_await piece);
  co_return all;
}

}  // namespace covey::volume
