// The part of Incarnation that changes the registry. The leader has every
// member prepare, commits by writing it, and delivers it with the next
// membership.
#include <cerrno>

#include "base/deadline.h"
#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"
#include "model/error.h"
#include "node/incarnation.h"
#include "node/proof.h"
#include "volume/edits.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using disk::Registry;

// In heartbeat time-outs: for the next membership.
constexpr int kDeliveryPatience = 4;
constexpr Duration kPreparePatience = 30s;
constexpr Duration kRetryInterval = 50ms;
// A disk that fails again each time is tried less and less often.
constexpr Duration kLongestAbsence = 1h;

// What nodes have to open, or to have unmounted, for it.
std::string ToPrepare(const Registry& registry) {
  Registry part;
  *part.mutable_disks() = registry.disks();
  *part.mutable_slices() = registry.slices();
  for (const Registry::Filesystem& filesystem : registry.filesystems()) {
    part.add_filesystems()->set_restoring(filesystem.restoring());
  }
  return part.SerializeAsString();
}

}  // namespace

Task<Status> Incarnation::Reconfigure(Registry registry) {
  const auto replace = [&](Registry& old) {
    if (old.generation() != registry.generation()) {
      return PosixError(ESTALE, "the configuration has changed meanwhile");
    }
    *registry.mutable_authority() = old.authority();
    old = registry;
    return OkStatus();
  };
  CO_ASSIGN_OR_RETURN(const uint64_t generation,
                      co_await Amend(replace, /*prepare=*/true));
  co_await WaitFor([&] { return view().registry().generation() >= generation; },
                   kDeliveryPatience * timeout());
  co_return co_await WaitUntilStable();
}

// Returns the generation that it has written.
Task<StatusOr<uint64_t>> Incarnation::Amend(Edit edit, bool prepare) {
  if (!leader_ || !in_charge_) co_return PosixError(EAGAIN, "it is leaving");
  // An earlier write may have failed half way.
  CO_ASSIGN_OR_RETURN(const Registry old, co_await lineage_.scribe.Level());
  membership_.value().Reconfigure(old);
  Registry registry = old;
  CO_RETURN_IF_ERROR(edit(registry));
  if (prepare) {
    CO_RETURN_IF_ERROR(co_await CheckChange(old, registry));
    if (ToPrepare(old) != ToPrepare(registry)) {
      Status status = co_await PrepareAll(registry);
      for (int proofs = 1; NeedsAnotherProof(status, proofs); proofs++)
        status = co_await PrepareAll(registry);
      CO_RETURN_IF_ERROR(status);
    }
  }
  const SharedMutex::Lock lock(registry_lock_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  if (!leader_ || !in_charge_ || end_)
    co_return PosixError(EAGAIN, "it is leaving");
  // The voters have agreed to losses from the disks of their membership.
  if (prepare && (!promised_.empty() || !health().unrecorded().empty())) {
    co_return PosixError(ESTALE, "a disk has just failed");
  }
  CO_ASSIGN_OR_RETURN(
      registry, co_await lineage_.scribe.Write(registry, view().generation()));
  membership_.value().Reconfigure(registry);
  co_return registry.generation();
}

Task<Status> Incarnation::CheckChange(const Registry& old,
                                      const Registry& registry) {
  // Nodes would shut each other out until all had heard.
  if (reserves() !=
      fence::Reserves(registry, home().reservations() != nullptr)) {
    co_return PosixError(EBUSY,
                         "reservations can be turned on or off only while no "
                         "node is running; unmount everywhere first");
  }
  if (old.has_quorum() != registry.has_quorum() ||
      old.quorum().SerializeAsString() !=
          registry.quorum().SerializeAsString()) {
    cms::View next = cms::Abridge(view());
    *next.mutable_registry() = registry;
    CO_RETURN_IF_ERROR(cms::Quorum::Of(next).CheckRules());
  }
  if (old.generation() != view().registry().generation()) {
    co_return PosixError(ESTALE, "the last change has not reached every node");
  }
  CO_RETURN_IF_ERROR(volume::CheckSuccessor(old, registry));
  for (const Registry::Disk& listed : registry.disks()) {
    if (Has(old.disks(), listed.uuid(), &Registry::Disk::uuid)) continue;
    CO_ASSIGN_OR_RETURN(MemberDisk * disk,
                        co_await lineage_.site.Reopen(listed));
    if (reserves() && disk->reservations() == nullptr) {
      co_return Invalid(
          "%s has no reservations, and the cluster fences by them",
          disk->name());
    }
  }
  co_return OkStatus();
}

Task<Status> Incarnation::PrepareAll(Registry registry) {
  proto::PeerRequest request;
  registry.clear_authority();
  *request.mutable_prepare()->mutable_registry() = std::move(registry);
  CO_ASSIGN_OR_RETURN(*request.mutable_prepare()->mutable_proof(),
                      co_await lineage_.seat.Prove());
  const uint64_t generation = view().generation();
  Scope scope(runtime().executor);
  std::vector<std::pair<std::string, Future<Reply>>> calls;
  for (const cms::Member& member : view().members()) {
    calls.emplace_back(
        member.name(),
        Start(scope, CallDirectly(member, request, kPreparePatience)));
  }
  for (auto& [name, call] : calls) {
    const Reply reply = co_await call;
    if (view().generation() != generation || !reply.ok()) {
      co_return Refusal(
          ESTALE, "node '%s' has not answered, and nothing has changed", name);
    }
    if (reply->has_refusal()) {
      co_return Annotate(
          model::FromProto(reply->refusal()),
          "nothing has changed, as node '" + name + "' cannot go along");
    }
  }
  co_return OkStatus();
}

// A node need not see the disks of filesystems that it does not use.
Task<Status> Incarnation::Prepare(const proto::PeerRequest::Prepare& prepare) {
  const Registry old = lineage_.registry;
  const Registry& next = prepare.registry();
  for (const Registry::Filesystem& filesystem : next.filesystems()) {
    if (filesystem.restoring() != 0 &&
        lineage_.tenants.Wanted().contains(filesystem.id())) {
      co_return PosixError(
          EBUSY, "it has the filesystem mounted; unmount it everywhere first");
    }
  }
  for (const Registry::Disk& listed : next.disks()) {
    if (listed.state() == Registry::Disk::FAILED) continue;
    const volume::SharedVolume* user = nullptr;
    for (const Registry::Volume& each : next.volumes()) {
      const volume::SharedVolume* open = lineage_.volumes.FindOpen(each.id());
      if (open != nullptr && volume::DisksWithRepository(next, each.id())
                                 .contains(listed.uuid())) {
        user = open;
      }
    }
    const bool unused = lineage_.site.IsDropped(listed.uuid()) ||
                        !Has(old.disks(), listed.uuid(), &Registry::Disk::uuid);
    const StatusOr<MemberDisk*> disk = co_await (
        unused ? lineage_.site.Reopen(listed) : lineage_.site.Find(listed));
    if (user == nullptr && !listed.home()) continue;
    CO_RETURN_IF_ERROR(disk.status());
    if (user != nullptr &&
        (*disk)->area().sector_bytes() > user->sector_bytes()) {
      co_return Invalid(
          "%s has larger sectors than the volume; unmount everywhere first",
          (*disk)->name());
    }
  }
  co_return co_await Verify(lineage_.site, next, prepare.proof());
}

Task<Status> Incarnation::Record(proto::Swept swept) {
  proto::Command command;
  *command.mutable_swept() = std::move(swept);
  // The master that waits for it may be replaced at any moment.
  co_return (co_await Start(scope_, Administer(std::move(command)))).status();
}

Task<Status> Incarnation::OnSwept(proto::Swept swept) {
  const auto record = [&](Registry& registry) {
    if (volume::FindId(registry.volumes(), swept.volume_id()) == nullptr) {
      return PosixError(ENOENT, "there is no such volume");
    }
    if (!volume::DisksIn(registry, Registry::Disk::RETURNING).empty()) {
      return PosixError(EAGAIN, "a disk is still being taken in");
    }
    volume::RecordSweep(registry, swept);
    return OkStatus();
  };
  const Status status = (co_await Amend(record, /*prepare=*/true)).status();
  co_return ErrnoOf(status) == ESTALE ? PosixError(EAGAIN, MessageOf(status))
                                      : status;
}

Task<> Incarnation::RecordFailures() {
  const auto record = [this](Registry& registry) {
    if (forks_) {
      Registry::Fork& fork = *registry.add_forks();
      fork.set_id(id_);
      fork.set_from_generation(registry.generation());
    }
    volume::MarkFailed(registry, health().unrecorded());
    return volume::AllAreWhole(registry) && !volume::HomeDisks(registry).empty()
               ? OkStatus()
               : PosixError(
                     EIO,
                     "the cluster cannot do without a disk that has failed");
  };
  while (true) {
    while (!in_charge_ || health().unrecorded().empty())
      co_await health().changed().Wait();
    const StatusOr<uint64_t> written =
        co_await Amend(record, /*prepare=*/false);
    if (written.ok()) {
      forks_ = false;
    } else {
      // The disks are still in use, for all that the registry says.
      if (ErrnoOf(written.status()) == EIO) Resign(written.status());
      co_await Sleep(runtime().executor, kRetryInterval);
    }
  }
}

Task<> Incarnation::TendDisks() {
  struct Absence {
    Instant next_try;
    Duration rest = {};
  };
  std::map<std::string, Absence> absences;
  while (true) {
    const Registry registry = view().registry();
    if (!leads() || !stable() ||
        volume::DisksIn(registry, Registry::Disk::CURRENT).size() ==
            static_cast<size_t>(registry.disks_size())) {
      co_await lineage_.changed.Wait();
      continue;
    }
    const volume::Uuids returning =
        volume::DisksIn(registry, Registry::Disk::RETURNING);
    if (!returning.empty() && (co_await Promote(returning)).ok()) {
      co_await WaitAtMost(runtime().executor, new_view_, timeout());
      continue;
    }
    for (const Registry::Disk& listed : registry.disks()) {
      Absence& absence = absences[listed.uuid()];
      if (listed.state() != Registry::Disk::FAILED || now() < absence.next_try)
        continue;
      const Status status = co_await Recall(listed);
      absences_[listed.uuid()] = MessageOf(status);
      if (!status.ok()) continue;
      if (now() - absence.next_try > kLongestAbsence) absence.rest = 0s;
      absence.rest =
          std::clamp<Duration>(2 * absence.rest, timeout(), kLongestAbsence);
      absence.next_try = now() + absence.rest;
    }
    co_await Sleep(runtime().executor,
                   returning.empty() ? timeout() / 2 : kRetryInterval);
  }
}

// Every member has its key on them by now.
Task<Status> Incarnation::Promote(volume::Uuids returning) {
  const Registry registry = view().registry();
  const uint64_t generation = view().generation();
  const auto promote = [&](Registry& next) {
    for (Registry::Disk& listed : *next.mutable_disks()) {
      if (returning.contains(listed.uuid()))
        listed.set_state(Registry::Disk::CURRENT);
    }
    return view().generation() == generation &&
                   next.generation() == registry.generation()
               ? OkStatus()
               : PosixError(ESTALE, "the membership has changed");
  };
  for (const std::string& uuid : returning) {
    const Registry::Disk& listed = *volume::FindUuid(registry.disks(), uuid);
    if (!listed.home()) continue;
    const StatusOr<MemberDisk*> disk = co_await lineage_.site.Find(listed);
    if (Status status =
            disk.ok() ? co_await home().Seed(**disk) : disk.status();
        !status.ok()) {
      if (ErrnoOf(status) != EAGAIN) health().Accuse({{uuid, status}});
      co_return status;
    }
  }
  co_return (co_await Amend(promote, /*prepare=*/true)).status();
}

Task<Status> Incarnation::Recall(Registry::Disk failed) {
  CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await lineage_.site.Reopen(failed));
  lineage_.logins.Keep(failed.uuid(), *disk);
  CO_ASSIGN_OR_RETURN(const Registry its, co_await disk->ReadRegistry());
  const auto recall = [&](Registry& registry) {
    const Registry::Disk* listed =
        volume::FindUuid(registry.disks(), failed.uuid());
    if (listed == nullptr || listed->state() != Registry::Disk::FAILED) {
      return PosixError(ESTALE, "the configuration has changed meanwhile");
    }
    if (!volume::Descends(registry, its)) {
      return Invalid(
          "it has been used without the other disks, and is left as it is; "
          "take it out with covey disk remove");
    }
    volume::MarkReturning(registry, failed.uuid());
    return OkStatus();
  };
  CO_RETURN_IF_ERROR((co_await Amend(recall, /*prepare=*/true)).status());
  LogInfo("%s is back", disk->name());
  co_return OkStatus();
}

}  // namespace covey::node
