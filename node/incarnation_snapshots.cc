// The part of Incarnation that passes on commands about snapshots.
#include <cerrno>

#include "base/deadline.h"
#include "node/incarnation.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using Command = proto::Command::Snapshots;

// For a listing, which covey status asks for too.
constexpr Duration kListPatience = 2s;

}  // namespace

Task<Incarnation::Reply> Incarnation::LeadSnapshots(const Command& command) {
  proto::PeerReply reply;
  // Recovery may be waiting for this.
  if (command.has_grow_beyond_bytes()) {
    CO_RETURN_IF_ERROR(co_await GrowRepository(command.filesystem(),
                                               command.grow_beyond_bytes()));
    co_return reply;
  }
  const bool lists = command.request().has_list();
  if (!lists) CO_RETURN_IF_ERROR(co_await WaitUntilStable());
  snapshot::Link* link =
      lineage_.tenants.snapshots().LinkOf(command.filesystem());
  if (link == nullptr) co_return PosixError(EAGAIN, DescribeWait());
  using Answer = StatusOr<proto::SnapshotReply>;
  Task<Answer> work =
      command.has_restore()
          ? snapshot::RestoreSome(*link, command.restore().number(),
                                  command.restore().bytes().begin())
          : link->Call(command.request());
  CO_ASSIGN_OR_RETURN(
      *reply.mutable_snapshots(),
      lists ? co_await Within<Answer>(
                  runtime().executor, kListPatience, std::move(work),
                  PosixError(EAGAIN,
                             "the keeper of the snapshots does not answer"))
            : co_await work);
  co_return reply;
}

// The keeper that waits for it may be replaced at any moment.
Task<Status> Incarnation::AskToGrow(uint32_t filesystem,
                                    uint64_t beyond_bytes) {
  proto::Command command;
  command.mutable_snapshots()->set_filesystem(filesystem);
  command.mutable_snapshots()->set_grow_beyond_bytes(beyond_bytes);
  co_return (co_await Start(scope_, Administer(std::move(command)))).status();
}

Task<Status> Incarnation::GrowRepository(uint32_t filesystem,
                                         uint64_t beyond_bytes) {
  const auto grow = [&](disk::Registry& registry) {
    const auto* listed = volume::FindId(registry.filesystems(), filesystem);
    const auto* repository =
        listed == nullptr
            ? nullptr
            : volume::FindId(registry.volumes(), listed->repository_id());
    if (repository == nullptr ||
        volume::LengthOf(registry, repository->layout()) > beyond_bytes) {
      return PosixError(ESTALE, "the repository has changed meanwhile");
    }
    return volume::GrowRepository(registry, filesystem);
  };
  co_return (co_await Amend(grow, /*prepare=*/true)).status();
}

}  // namespace covey::node
