#include "volume/master.h"

#include <cerrno>

#include "base/has.h"
#include "base/log.h"
#include "base/units.h"
#include "volume/span.h"

namespace covey::volume {
namespace {

using proto::MasterReply;

constexpr uint64_t kLargestStepBytes = 4 * kMiB;
constexpr uint64_t kFewestSteps = 64;
constexpr Duration kProgressInterval = 100ms;
constexpr Duration kRetryInterval = 20ms;

void AddMarks(const Registry::Volume& volume, uint32_t slot, const auto& marks,
              RangeSet& suspect, proto::Backlog& plan) {
  for (const Dirty& dirty : marks) {
    if (IsSettled(volume, slot, dirty)) continue;
    suspect.AddAll(BytesOf(dirty));
    proto::Life& life = *plan.add_lives();
    life.set_slot(slot);
    life.set_admitted(dirty.admitted());
  }
}

}  // namespace

uint64_t ReviveRateOf(const Registry& registry) {
  return registry.revive_bytes_per_second() == 0
             ? kDefaultReviveBytesPerSecond
             : registry.revive_bytes_per_second();
}

proto::Backlog Master::Plan(
    const Registry& registry, uint32_t volume_id,
    const std::vector<disk::SlotRecord>& records,
    const std::vector<proto::MirrorManifest>& manifests) {
  const Registry::Volume& volume = *FindId(registry.volumes(), volume_id);
  proto::Backlog plan;
  plan.set_volume_id(volume_id);
  plan.set_check(volume.check());
  proto::SweepProgress& progress = *plan.mutable_progress();
  progress.set_sweep(volume.sweep());
  RangeSet suspect;
  for (const proto::MirrorManifest& manifest : manifests) {
    AddMarks(volume, manifest.slot(), manifest.inherited(), suspect, plan);
    const proto::SweepProgress& heard = manifest.progress();
    if (heard.sweep() == volume.sweep() &&
        heard.watermark_bytes() > progress.watermark_bytes() &&
        heard.watermark_bytes() != UINT64_MAX) {
      progress.set_watermark_bytes(heard.watermark_bytes());
      progress.set_differing_bytes(heard.differing_bytes());
    }
  }
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    if (Has(manifests, slot, &proto::MirrorManifest::slot)) continue;
    AddMarks(volume, slot, records[slot].dirty(), suspect, plan);
  }
  if (!NeedsRevive(registry, volume.layout())) {
    progress.set_watermark_bytes(
        volume.check() == Registry::Volume::NONE
            ? UINT64_MAX
            : std::max(progress.watermark_bytes(), volume.check_from_bytes()));
  }
  for (const Range run :
       suspect.Within({0, LengthOf(registry, volume.layout())})) {
    *plan.add_suspect() = SpanOf(run);
  }
  return plan;
}

Master::Master(Runtime runtime, SharedVolume& volume, proto::Backlog plan,
               uint64_t bytes_per_second, Recorder record)
    : runtime_(runtime),
      volume_(volume),
      plan_(std::move(plan)),
      bytes_per_second_(bytes_per_second),
      record_(std::move(record)),
      backlog_(plan_),
      differing_bytes_(plan_.progress().differing_bytes()),
      scope_(runtime.executor) {
  scope_.Spawn(Run());
}

void Master::Accept(std::unique_ptr<Channel> channel) {
  Client& client = clients_.emplace_back(std::move(channel));
  // What a node that has gone was granted stays so until it is fenced.
  client.channel->Start(runtime_.executor,
                        {.on_message =
                             [this, &client](const std::string& bytes) {
                               OnRequest(client, bytes);
                             },
                         .on_close = [](const Status&) {}});
  Reply(client, {});
}

void Master::OnRequest(Client& client, const std::string& bytes) {
  proto::MasterRequest request;
  if (!request.ParseFromString(bytes)) return;
  if (request.has_release()) {
    const auto grant = client.grants.extract(request.id());
    if (grant && request.release().equal()) {
      NoteEqual(grant.mapped(), request.release().differing_bytes());
    }
    released_.NotifyAll();
    return;
  }
  const Range wanted =
      RangeOf(request.ask()).Intersect({0, volume_.size_bytes()});
  MasterReply reply;
  reply.set_id(request.id());
  if (copying_.Overlaps(wanted) || IsGranted(wanted))
    return Reply(client, std::move(reply));
  for (const Range due : backlog_.Due(*volume_.geometry(), wanted, equal_)) {
    *reply.add_due() = SpanOf(due);
  }
  reply.set_verdict(reply.due().empty() ? MasterReply::CLEAR
                                        : MasterReply::GRANTED);
  if (!reply.due().empty()) client.grants[request.id()] = wanted;
  Reply(client, std::move(reply));
}

bool Master::IsGranted(Range bytes) const {
  return std::ranges::any_of(clients_, [&](const Client& client) {
    return std::ranges::any_of(client.grants, [&](const auto& grant) {
      return grant.second.Overlaps(bytes);
    });
  });
}

void Master::Reply(Client& client, MasterReply reply) const {
  *reply.mutable_progress() = backlog_.progress();
  client.channel->Send(reply.SerializeAsString());
}

void Master::NoteEqual(Range bytes, uint64_t differing_bytes) {
  differing_bytes_ += differing_bytes;
  equal_.Add(bytes);
}

Task<> Master::Run() {
  const uint64_t size = volume_.size_bytes();
  const uint64_t step = std::clamp(RoundDown(size / kFewestSteps, kBlockBytes),
                                   kBlockBytes, kLargestStepBytes);
  proto::SweepProgress progress = backlog_.progress();
  if (!backlog_.suspect().empty()) {
    LogInfo("volume %d: reviving %s that failed nodes may have been writing",
            plan_.volume_id(), FormatSize(backlog_.suspect().total()));
  }
  while (!backlog_.suspect().empty()) {
    Range next = backlog_.suspect().Next(0);
    next.end = std::min(next.end, next.begin + step);
    co_await GoOver(next);
    progress.set_suspect_from_bytes(next.end);
    Advance(progress, /*tell_all=*/backlog_.suspect().total() == next.length());
  }
  if (!plan_.lives().empty()) co_await Report(/*finished=*/false);
  if (!backlog_.sweeping()) co_return;

  LogInfo("volume %d: going over the legs from %s on", plan_.volume_id(),
          FormatSize(progress.watermark_bytes()));
  while (progress.watermark_bytes() < size) {
    const Range next = {progress.watermark_bytes(),
                        std::min(size, progress.watermark_bytes() + step)};
    if (backlog_.Concerns(*volume_.geometry(), next, /*writes=*/true)) {
      co_await GoOver(next);
    } else {
      co_await Yield(runtime_.executor);
    }
    equal_.Remove(next);
    progress.set_watermark_bytes(next.end);
    progress.set_differing_bytes(differing_bytes_);
    Advance(progress, /*tell_all=*/next.end == size);
  }
  co_await Report(/*finished=*/true);
}

// No new I/O is let into the range, and what it has is waited for.
Task<> Master::GoOver(Range bytes) {
  const Instant began = runtime_.clock.Now();
  uint64_t done_bytes = 0;
  while (!equal_.Contains(bytes)) {
    copying_ = bytes;
    while (IsGranted(bytes)) co_await released_.Wait();
    Status status;
    for (const Range gap : equal_.Gaps(bytes)) {
      const StatusOr<uint64_t> differing =
          co_await volume_.Reconcile(gap, backlog_.CompareFor(gap));
      status = differing.status();
      if (!status.ok()) break;
      NoteEqual(gap, backlog_.Counts(gap) ? *differing : 0);
      done_bytes += gap.length();
    }
    copying_ = {};
    co_await Complain(status);
  }
  const Duration fair(done_bytes * Duration(1s).count() / bytes_per_second_);
  co_await Sleep(runtime_.executor, began + fair - runtime_.clock.Now());
}

Task<> Master::Report(bool finished) {
  proto::Swept swept;
  swept.set_volume_id(plan_.volume_id());
  swept.set_sweep(plan_.progress().sweep());
  swept.set_finished(finished);
  swept.set_differing_bytes(differing_bytes_);
  *swept.mutable_lives() = plan_.lives();
  do {
    Status status = co_await volume_.Flush();
    if (status.ok()) status = co_await record_(swept);
    co_await Complain(status);
  } while (!trouble_.ok());
}

void Master::Advance(const proto::SweepProgress& progress, bool tell_all) {
  backlog_.Advance(progress);
  if (!tell_all && runtime_.clock.Now() - told_ < kProgressInterval) return;
  told_ = runtime_.clock.Now();
  for (Client& client : clients_) Reply(client, {});
}

Task<> Master::Complain(Status trouble) {
  if (std::exchange(trouble_, trouble).ok() && !trouble.ok() &&
      ErrnoOf(trouble) != EAGAIN) {
    LogWarning("volume %d: %s", plan_.volume_id(), trouble.message());
  }
  if (!trouble.ok()) co_await Sleep(runtime_.executor, kRetryInterval);
}

}  // namespace covey::volume
