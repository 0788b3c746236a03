#include "volume/snapshot/listing.h"

#include <cerrno>

#include "base/has.h"
#include "base/refusal.h"
#include "volume/snapshot/chain.h"

namespace covey::snapshot {

Task<StatusOr<proto::SnapshotListing>> List(Link& link) {
  proto::SnapshotRequest request;
  request.mutable_list();
  const StatusOr<proto::SnapshotReply> reply =
      co_await link.Call(std::move(request));
  if (ErrnoOf(reply.status()) == ENOENT) co_return proto::SnapshotListing();
  CO_RETURN_IF_ERROR(reply.status());
  co_return reply->listing();
}

StatusOr<proto::Snapshot> Find(const proto::SnapshotListing& listing,
                               const std::string& name) {
  for (const auto* list : {&listing.snapshots(), &listing.dropped()}) {
    const auto it = std::ranges::find(*list, name, &proto::Snapshot::name);
    if (it != list->end()) return *it;
  }
  return Refusal(ENOENT,
                 "the filesystem has no snapshot '%s'; see covey snapshot list",
                 name);
}

StatusOr<proto::Snapshot> FindUsable(const proto::SnapshotListing& listing,
                                     const std::string& name) {
  if (Has(listing.dropped(), name, &proto::Snapshot::name))
    return WhyDropped(name);
  return Find(listing, name);
}

}  // namespace covey::snapshot
