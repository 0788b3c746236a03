#include "node/snapshot_desk.h"

#include <cerrno>
#include <thread>

#include "node/configure.h"
#include "node/snapshot_warnings.h"

namespace covey::node {
namespace {

using disk::Registry;

constexpr Duration kRetryInterval = 20ms;
// In heartbeat time-outs: for the cluster to recover, even from a silent
// leader.
constexpr int kPatience = 10;

bool MayPass(const Status& status) {
  const int error = ErrnoOf(status);
  return error == EAGAIN || error == EHOSTUNREACH || error == ECONNREFUSED ||
         error == ETIMEDOUT;
}

}  // namespace

StatusOr<std::unique_ptr<SnapshotDesk>> SnapshotDesk::Open(
    Remote& remote, const std::string& filesystem, bool writes) {
  std::unique_ptr<SnapshotDesk> desk(new SnapshotDesk(remote, writes));
  const StatusOr<proto::Report> report = remote.Connect();
  if (report.ok()) {
    desk->report_ = *report;
  } else if (writes) {
    ASSIGN_OR_RETURN(desk->site_, OpenIdleDisks(remote, report.status()));
  } else if (ErrnoOf(report.status()) == ENOTCONN) {
    ASSIGN_OR_RETURN(desk->site_, remote.OpenDisks(offline::Access::kInspect));
  } else {
    return report.status();
  }
  ASSIGN_OR_RETURN(const Registry::Filesystem chosen,
                   ChooseFilesystem(remote, desk->registry(), filesystem));
  desk->id_ = chosen.id();
  return desk;
}

// If that fails, the next mount compares the legs.
SnapshotDesk::~SnapshotDesk() { CloseIdle().IgnoreError(); }

bool SnapshotDesk::AnyIsMounted() const {
  return std::ranges::any_of(
      report_.filesystems(), [this](const proto::Report::Filesystem& row) {
        return LiveIdOf(row.id()) == id_ && SnapshotOf(row.id()) != 0 &&
               !row.mounted_on().empty();
      });
}

Status SnapshotDesk::Edit(const Change& change) {
  const auto edit = [&](Registry& registry) {
    return change(registry,
                  *volume::FindId(*registry.mutable_filesystems(), id_));
  };
  if (site_) {
    RETURN_IF_ERROR(CloseIdle());
    return remote_.loop().RunUntilDone(site_->Amend(edit));
  }
  RETURN_IF_ERROR(Configure(
      remote_, [&](Configuration& next) { return edit(next.registry); }));
  ASSIGN_OR_RETURN(report_, remote_.Connect());
  return OkStatus();
}

StatusOr<proto::SnapshotReply> SnapshotDesk::Ask(
    proto::Command::Snapshots command) {
  proto::Command outer;
  (*outer.mutable_snapshots() = std::move(command)).set_filesystem(id_);
  const Instant deadline =
      remote_.loop().Now() + (kPatience * cms::TimeoutOf(registry()));
  while (true) {
    StatusOr<proto::SnapshotReply> reply = AskOnce(outer);
    if (!MayPass(reply.status()) || remote_.loop().Now() > deadline)
      return reply;
    std::this_thread::sleep_for(kRetryInterval);
  }
}

StatusOr<proto::SnapshotListing> SnapshotDesk::List() {
  if (filesystem().repository_id() == 0) return proto::SnapshotListing();
  ASSIGN_OR_RETURN(const proto::SnapshotReply reply,
                   Ask(ListingCommand(id_).snapshots()));
  return reply.listing();
}

StatusOr<proto::SnapshotReply> SnapshotDesk::AskOnce(
    const proto::Command& command) {
  EventLoop& loop = remote_.loop();
  if (!site_) {
    const Status connected = remote_.Connect().status();
    if (!connected.ok())
      return ErrnoOf(connected) == ENOTCONN
                 ? connected
                 : PosixError(EAGAIN, MessageOf(connected));
    ASSIGN_OR_RETURN(const proto::PeerReply reply, remote_.Ask(command));
    return reply.snapshots();
  }
  if (!idle_) {
    ASSIGN_OR_RETURN(idle_, loop.RunUntilDone(IdleFilesystem::Open(
                                loop, *site_, id_, writes_)));
  }
  StatusOr<proto::SnapshotReply> reply =
      loop.RunUntilDone(idle_->Ask(command.snapshots()));
  failed_ |= ErrnoOf(reply.status()) == EIO;
  return reply;
}

Status SnapshotDesk::CloseIdle() {
  const std::unique_ptr<IdleFilesystem> idle = std::move(idle_);
  return idle && !failed_ ? remote_.loop().RunUntilDone(idle->Close())
                          : OkStatus();
}

}  // namespace covey::node
