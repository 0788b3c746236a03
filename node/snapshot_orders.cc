#include "node/snapshot_orders.h"

#include <cerrno>

#include "absl/strings/str_join.h"
#include "base/refusal.h"
#include "volume/repositories.h"
#include "volume/snapshot/listing.h"

namespace covey::node {
namespace {

using disk::Registry;
using Command = proto::Command::Snapshots;

// For other commands that give the repository back meanwhile.
constexpr int kMostAttempts = 5;

Status CheckNotMounted(const SnapshotDesk& desk, uint32_t number) {
  const std::vector<std::string> nodes = desk.MountedOn(number);
  if (nodes.empty()) return OkStatus();
  return Refusal(EBUSY, "the snapshot is mounted on %s; unmount it first",
                 absl::StrJoin(nodes, ", "));
}

// A repository that is sealed is empty for good.
Status GiveBackIfSealed(SnapshotDesk& desk,
                        const proto::SnapshotListing& listing) {
  if (!listing.sealed()) return OkStatus();
  return desk.Edit([&](Registry& registry, Registry::Filesystem& filesystem) {
    if (filesystem.repository_id() != 0 &&
        filesystem.repository_stamp() == listing.stamp()) {
      volume::RemoveRepository(registry, filesystem.id());
    }
    return OkStatus();
  });
}

Status EnsureRepository(SnapshotDesk& desk, uint64_t stamp) {
  return desk.Edit(
      [&](Registry& registry, const Registry::Filesystem& filesystem) {
        return filesystem.repository_id() != 0
                   ? OkStatus()
                   : volume::GrowRepository(registry, filesystem.id(), stamp);
      });
}

Status SetRestoring(SnapshotDesk& desk, uint32_t number) {
  return desk.Edit([&](Registry&, Registry::Filesystem& filesystem) {
    filesystem.set_restoring(number);
    if (number != 0) filesystem.set_restores(filesystem.restores() + 1);
    return OkStatus();
  });
}

}  // namespace

StatusOr<proto::Snapshot> CreateSnapshot(SnapshotDesk& desk, Random& random,
                                         proto::Snapshot about) {
  about.set_number(1 + random.Below(UINT32_MAX));
  Command command;
  *command.mutable_request()->mutable_create() = about;
  const bool is_first = desk.filesystem().repository_id() == 0;
  StatusOr<proto::SnapshotReply> reply;
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    if (attempt > 0 || is_first) {
      RETURN_IF_ERROR(EnsureRepository(desk, random.Next() | 1));
    }
    reply = desk.Ask(command);
    if (reply.ok()) return snapshot::FindUsable(reply->listing(), about.name());
    if (ErrnoOf(reply.status()) == ESTALE) {
      RETURN_IF_ERROR(GiveBackIfSealed(
          desk, desk.List().value_or(proto::SnapshotListing())));
    } else if (ErrnoOf(reply.status()) != ENOENT) {
      break;
    }
  }
  // Removing nothing seals a repository that is empty.
  command.mutable_request()->set_remove(0);
  if (is_first) {
    if (const auto last = desk.Ask(command); last.ok())
      GiveBackIfSealed(desk, last->listing()).IgnoreError();
  }
  return reply.status();
}

Status DeleteSnapshot(SnapshotDesk& desk, const std::string& name) {
  ASSIGN_OR_RETURN(const proto::SnapshotListing listing, desk.List());
  RETURN_IF_ERROR(GiveBackIfSealed(desk, listing));
  ASSIGN_OR_RETURN(const proto::Snapshot about, snapshot::Find(listing, name));
  RETURN_IF_ERROR(CheckNotMounted(desk, about.number()));
  Command command;
  command.mutable_request()->set_remove(about.number());
  ASSIGN_OR_RETURN(const proto::SnapshotReply reply, desk.Ask(command));
  return GiveBackIfSealed(desk, reply.listing());
}

Status DeleteAllSnapshots(SnapshotDesk& desk, bool force) {
  if (desk.filesystem().repository_id() == 0) return OkStatus();
  if (desk.AnyIsMounted())
    return PosixError(
        EBUSY,
        "a snapshot is mounted; see covey snapshot list, and unmount it first");
  if (!force)
    return PosixError(
        EPERM, "that destroys every snapshot of the filesystem; add --force");
  if (desk.filesystem().restoring() != 0 && desk.List().ok()) {
    return PosixError(EBUSY,
                      "the filesystem is being restored; run covey snapshot "
                      "restore again first");
  }
  return desk.Edit([](Registry& registry, Registry::Filesystem& filesystem) {
    filesystem.clear_restoring();
    if (filesystem.repository_id() != 0)
      volume::RemoveRepository(registry, filesystem.id());
    return OkStatus();
  });
}

Status RestoreSnapshot(
    SnapshotDesk& desk, const std::string& name,
    const std::function<void(uint64_t, uint64_t)>& on_progress) {
  ASSIGN_OR_RETURN(const proto::SnapshotListing listing, desk.List());
  ASSIGN_OR_RETURN(const proto::Snapshot about,
                   snapshot::FindUsable(listing, name));
  if (about.writable()) RETURN_IF_ERROR(CheckNotMounted(desk, about.number()));
  const uint32_t earlier = desk.filesystem().restoring();
  RETURN_IF_ERROR(SetRestoring(desk, about.number()));
  // A step beyond its end writes nothing. It shows that the disks are in reach,
  // and that a keeper who will not drop the snapshot still has it.
  Command command;
  command.mutable_restore()->set_number(about.number());
  command.mutable_restore()->mutable_bytes()->set_begin(about.size_bytes());
  if (const Status trial = desk.Ask(command).status(); !trial.ok()) {
    RETURN_IF_ERROR(SetRestoring(desk, earlier));
    return Annotate(trial, "the restore cannot begin, and nothing has changed");
  }

  command.mutable_restore()->clear_bytes();
  while (true) {
    const StatusOr<proto::SnapshotReply> reply = desk.Ask(command);
    RETURN_IF_ERROR(Annotate(
        reply.status(), "the restore has stopped half way, so run it again"));
    if (reply->places().empty()) break;
    const uint64_t done_bytes = reply->places().rbegin()->bytes().end();
    command.mutable_restore()->mutable_bytes()->set_begin(done_bytes);
    on_progress(done_bytes, about.size_bytes());
  }
  return desk.Edit([&](Registry&, Registry::Filesystem& filesystem) {
    if (filesystem.restoring() != about.number())
      return PosixError(EBUSY, "another restore has taken over");
    filesystem.clear_restoring();
    return OkStatus();
  });
}

}  // namespace covey::node
