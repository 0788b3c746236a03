#include "volume/snapshot/view.h"

#include <cerrno>

#include "base/byte_range.h"

namespace covey::snapshot {
namespace {

using proto::SnapshotReply;
using proto::SnapshotRequest;

// A larger write is made in parts, so that its copies fit the repository.
constexpr uint64_t kMostWriteBytes = 2 * kMiB;

SnapshotRequest::Access AccessTo(uint32_t number, Range bytes) {
  SnapshotRequest::Access access;
  access.set_number(number);
  *access.mutable_bytes() = SpanOf(bytes);
  return access;
}

Task<Status> RestorePlace(Link& link, View& view, volume::Volume& base,
                          Range bytes) {
  const Buffer data = Buffer::Uninitialized(bytes.length());
  CO_RETURN_IF_ERROR(co_await view.Read(bytes.begin, data));
  co_return co_await link.WriteBase(base, bytes.begin, {data},
                                    /*restores=*/view.about().number());
}

}  // namespace

Task<StatusOr<std::unique_ptr<View>>> View::Open(Link& link, uint32_t number) {
  CO_ASSIGN_OR_RETURN(const volume::Volume* base,
                      co_await link.host().OpenBase());
  CO_ASSIGN_OR_RETURN(volume::Volume * repository,
                      co_await link.host().OpenRepository());
  SnapshotRequest request;
  *request.mutable_locate() = AccessTo(number, {});
  CO_RETURN_IF_ERROR((co_await link.Call(request)).status());
  request.mutable_list();
  CO_ASSIGN_OR_RETURN(const SnapshotReply reply, co_await link.Call(request));
  for (const proto::Snapshot& about : reply.listing().snapshots()) {
    if (about.number() != number) continue;
    co_return std::unique_ptr<View>(
        new View(link, *repository, about,
                 std::max(base->sector_bytes(), repository->sector_bytes())));
  }
  co_return PosixError(ENOENT, "the snapshot has just gone");
}

Future<Status> View::Read(uint64_t offset_bytes, Buffer into) {
  Status valid = disk::CheckRequest(*this, offset_bytes, {&into, 1});
  if (!valid.ok()) return Ready(std::move(valid));
  return Start(scope_, RunRead(offset_bytes, std::move(into)));
}

Future<Status> View::Write(uint64_t offset_bytes, std::vector<Buffer> parts) {
  Status valid = disk::CheckRequest(*this, offset_bytes, parts);
  if (!valid.ok()) return Ready(std::move(valid));
  std::vector<Future<Status>> writes;
  for (const Buffer& part : parts) {
    for (size_t at = 0; at < part.size(); at += kMostWriteBytes) {
      writes.push_back(
          Start(scope_, RunWrite(offset_bytes + at,
                                 part.Slice(at, std::min(kMostWriteBytes,
                                                         part.size() - at)))));
    }
    offset_bytes += part.size();
  }
  return Start(scope_, AwaitAll(std::move(writes)));
}

Future<Status> View::Flush() {
  return about_.writable() ? repository_.Flush() : Ready(OkStatus());
}

// What has been read counts only if the map still leads there: otherwise it may
// have been overwritten meanwhile.
Task<Status> View::RunRead(uint64_t offset_bytes, Buffer into) {
  SnapshotRequest request;
  *request.mutable_locate() =
      AccessTo(about_.number(), {offset_bytes, offset_bytes + into.size()});
  CO_ASSIGN_OR_RETURN(SnapshotReply before, co_await link_.Call(request));
  request.mutable_locate()->set_confirm(true);
  while (true) {
    const Status read = co_await link_.Read(
        {before.places().begin(), before.places().end()}, offset_bytes, into);
    CO_ASSIGN_OR_RETURN(SnapshotReply after, co_await link_.Call(request));
    if (after.SerializeAsString() == before.SerializeAsString()) co_return read;
    before = std::move(after);
  }
}

Task<Status> View::RunWrite(uint64_t offset_bytes, Buffer data) {
  SnapshotRequest request;
  *request.mutable_claim() =
      AccessTo(about_.number(), {offset_bytes, offset_bytes + data.size()});
  CO_ASSIGN_OR_RETURN(const SnapshotReply claim,
                      co_await link_.Call(std::move(request)));
  const Link::Writing writing(link_);
  const uint64_t term = link_.term();
  std::vector<Future<Status>> writes;
  for (const proto::Place& place : claim.places()) {
    const Range bytes = RangeOf(place.bytes());
    COVEY_CHECK(place.kind() == proto::Place::REPOSITORY);
    writes.push_back(repository_.Write(place.offset_bytes(),
                                       {PartOf(data, offset_bytes, bytes)}));
  }
  Status status = co_await AwaitAll(std::move(writes));
  link_.Answer(term, claim.order(), {});
  co_return status;
}

Task<StatusOr<SnapshotReply>> RestoreSome(Link& link, uint32_t number,
                                          uint64_t offset_bytes) {
  CO_ASSIGN_OR_RETURN(const std::unique_ptr<View> view,
                      co_await View::Open(link, number));
  CO_ASSIGN_OR_RETURN(volume::Volume * base, co_await link.host().OpenBase());
  SnapshotRequest request;
  *request.mutable_compare() = AccessTo(number, {offset_bytes, UINT64_MAX});
  CO_ASSIGN_OR_RETURN(SnapshotReply reply,
                      co_await link.Call(std::move(request)));
  Scope scope(link.executor());
  std::vector<Future<Status>> copies;
  for (const proto::Place& place : reply.places()) {
    copies.push_back(
        Start(scope, RestorePlace(link, *view, *base, RangeOf(place.bytes()))));
  }
  CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(copies)));
  CO_RETURN_IF_ERROR(co_await base->Flush());
  co_return reply;
}

}  // namespace covey::snapshot
