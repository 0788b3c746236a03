// The part of Keeper that takes, deletes and drops snapshots.
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "base/byte_range.h"
#include "base/deadline.h"
#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"
#include "model/error.h"
#include "volume/snapshot/keeper.h"

namespace covey::snapshot {
namespace {

using proto::KeeperAnswer;
using proto::KeeperOrder;

constexpr auto kAlone = SharedMutex::Mode::kExclusive;
constexpr size_t kMostSnapshots = 256;
// For nodes to write back what they have.
constexpr Duration kStepPatience = 60s;
// The server's thread may be waiting for a write, which waits for the snapshot.
constexpr Duration kSurveyPatience = 200ms;
// A run of the free map takes less than this of the room.
constexpr uint64_t kBytesForEachFreeRun = 128;
constexpr Duration kGrowthInterval = 20ms;
// Of tries that fail for no lack of space, and that no new term cuts short.
constexpr int kMostRefusals = 100;

Task<StatusOr<std::vector<KeeperAnswer>>> Collect(
    std::vector<Future<KeeperAnswer>> futures) {
  std::vector<KeeperAnswer> answers;
  for (Future<KeeperAnswer>& future : futures) {
    CO_ASSIGN_OR_RETURN(answers.emplace_back(), model::Unpack(co_await future));
  }
  co_return answers;
}

// The longest runs come first.
std::vector<Range> FreeRegions(const std::vector<KeeperAnswer>& answers,
                               uint64_t region_bytes) {
  RangeSet free;
  for (const KeeperAnswer& answer : answers) {
    for (const Range run : BytesOfRuns(answer.free_runs())) free.Add(run);
  }
  std::vector<Range> runs;
  for (const Range run : free.ranges()) {
    if (const Range regions = Narrow(run, region_bytes); !regions.empty())
      runs.push_back(regions);
  }
  std::ranges::sort(runs, std::greater(), &Range::length);
  return runs;
}

Status CheckMayCreate(const Chain& chain, const proto::Snapshot& about) {
  RETURN_IF_ERROR(CheckRegionSize(about.region_bytes()));
  if (about.number() == 0) return Invalid("a snapshot needs a number");
  if (chain.sealed())
    return PosixError(ESTALE, "the repository is being given back");
  if (Has(chain.List().snapshots(), about.name(), &proto::Snapshot::name)) {
    return Refusal(
        EEXIST,
        "the filesystem has a snapshot '%s' already; choose another name",
        about.name());
  }
  if (chain.size() < kMostSnapshots) return OkStatus();
  return Refusal(
      EMLINK,
      "the filesystem has %d snapshots, which is the most; delete one first",
      kMostSnapshots);
}

}  // namespace

Task<Status> Keeper::Create(proto::Snapshot about) {
  const Lock lock(creating_, kAlone);
  co_await lock.Granted();
  // An earlier term may have got that far.
  if (ErrnoOf(chain().IndexOf(about.number()).status()) != ENOENT)
    co_return OkStatus();
  if (term_.value().restoring != 0) {
    co_return PosixError(EBUSY,
                         "the filesystem is being restored; finish that first");
  }
  CO_RETURN_IF_ERROR(CheckMayCreate(chain(), about));
  CO_RETURN_IF_ERROR((co_await GiveAll(KeeperOrder::PREPARE)).status());
  const absl::Cleanup release = [this] {
    KeeperOrder order;
    order.set_step(KeeperOrder::RELEASE);
    for (const auto& [member, channel] : channels_) (void)Give(member, order);
  };
  // No node settles until all hold. So whatever is in the snapshot began before
  // that, and all that had returned by then is in it too.
  CO_RETURN_IF_ERROR((co_await GiveAll(KeeperOrder::HOLD)).status());
  CO_RETURN_IF_ERROR((co_await GiveAll(KeeperOrder::SETTLE)).status());
  co_return co_await Take(std::move(about));
}

// After STOP every write has to ask, and waits for the lock.
Task<Status> Keeper::Take(proto::Snapshot about) {
  std::optional<Lock> lock;
  co_await lock.emplace(chain_lock_, kAlone).Granted();
  CO_RETURN_IF_ERROR((co_await GiveAll(KeeperOrder::STOP)).status());
  CO_ASSIGN_OR_RETURN(const std::vector<KeeperAnswer> answers,
                      co_await GiveAll(KeeperOrder::SURVEY));
  if (std::ranges::count(answers, true, &KeeperAnswer::surveyed) != 1) {
    co_return PosixError(EAGAIN,
                         "the filesystem has no server; see covey status");
  }
  std::vector<Range> free = FreeRegions(answers, about.region_bytes());
  const uint64_t room_bytes = repository_->RoomBytes();
  const size_t most_runs = room_bytes / 2 / kBytesForEachFreeRun;
  if (!cannot_grow_ && (room_bytes < kBlockBytes || free.size() > most_runs)) {
    lock.reset();
    co_await Grow();
    co_return PosixError(EAGAIN, "the repository was full");
  }
  if (room_bytes < kBlockBytes) {
    lock.reset();
    if (chain().size() == 0) {
      co_return PosixError(
          ENOSPC, "the repository is too small; add space with covey disk add");
    }
    CO_RETURN_IF_ERROR(co_await MakeRoom(kBlockBytes));
    co_return PosixError(EAGAIN, "the repository was full");
  }
  // The free map only saves copies, so it is not worth a snapshot.
  free.resize(std::min(free.size(), most_runs));
  std::ranges::sort(free, {}, &Range::begin);
  proto::Transaction change;
  proto::SnapshotChange::Taken& taken = *change.add_changes()->mutable_taken();
  for (const Range run : free) AddRun(*taken.mutable_free_runs(), run);
  about.set_time_ns(runtime_.clock.WallTime().count());
  about.set_size_bytes(term_.value().base_bytes);
  *taken.mutable_snapshot() = about;
  repository_->Apply(change);
  CO_RETURN_IF_ERROR(co_await repository_->Commit());
  LogInfo("took snapshot '%s'", about.name());
  co_return OkStatus();
}

Task<StatusOr<std::vector<KeeperAnswer>>> Keeper::GiveAll(
    KeeperOrder::Step step) {
  KeeperOrder order;
  order.set_step(step);
  std::vector<Future<KeeperAnswer>> futures;
  for (const auto& [member, channel] : channels_)
    futures.push_back(Give(member, order));
  co_return co_await Within<StatusOr<std::vector<KeeperAnswer>>>(
      runtime_.executor,
      step == KeeperOrder::SURVEY ? kSurveyPatience : kStepPatience,
      Collect(std::move(futures)),
      PosixError(
          EAGAIN,
          "a node has not got its changes to the disk; see covey status"));
}

Task<Status> Keeper::Remove(uint32_t number) {
  if (number != 0 && number == term_.value().restoring) {
    co_return PosixError(
        EBUSY, "the filesystem is being restored from it; finish that first");
  }
  const Lock creating(creating_, kAlone);
  co_await creating.Granted();
  const Lock lock(chain_lock_, kAlone);
  co_await lock.Granted();
  if (chain().sealed()) co_return OkStatus();
  proto::Transaction change;
  change.add_changes()->set_deleted(number);
  repository_->Apply(change);
  if (chain().size() == 0 && chain().List().dropped().empty()) {
    change.mutable_changes(0)->set_sealed(true);
    repository_->Apply(change);
  }
  co_return co_await repository_->Commit();
}

Task<Status> Keeper::MakeRoom(uint64_t bytes) {
  if (co_await Grow()) co_return OkStatus();
  const Lock lock(chain_lock_, kAlone);
  co_await lock.Granted();
  CO_RETURN_IF_ERROR(co_await repository_->Commit());
  if (bytes <= repository_->RoomBytes()) co_return OkStatus();
  const size_t oldest =
      chain().size() > 0 && chain().at(0).number() == term_.value().restoring
          ? 1
          : 0;
  if (oldest == chain().size())
    co_return OkStatus();  // So no write needs a copy.
  LogError("the repository is full, so snapshot '%s' is dropped",
           chain().at(oldest).name());
  proto::Transaction change;
  *change.add_changes()->mutable_dropped() = chain().at(oldest);
  repository_->Apply(change);
  co_return co_await repository_->Commit();
}

// In a cluster the larger volume comes with the next term.
Task<bool> Keeper::Grow() {
  const uint64_t size_bytes = repository_->size_bytes();
  const auto grown = [&] { return repository_->size_bytes() > size_bytes; };
  const Lock lock(growing_, kAlone);
  co_await lock.Granted();
  for (int refusals = 0; !cannot_grow_ && !grown();) {
    const Status status = co_await setting_.grow(size_bytes);
    if (grown()) break;
    const int error = ErrnoOf(status);
    const bool passing = error == 0 || error == EAGAIN || error == ESTALE ||
                         error == EHOSTUNREACH;
    if (error == ENOSPC || (!passing && ++refusals == kMostRefusals)) {
      LogWarning("the repository of the snapshots cannot grow: %s",
                 status.message());
      cannot_grow_ = true;
    } else {
      co_await Sleep(runtime_.executor, kGrowthInterval);
    }
  }
  co_return grown();
}

Task<> Keeper::WaitWhileGrowing() {
  const Lock lock(growing_, kAlone);
  co_await lock.Granted();
}

Task<> Keeper::GrowAhead() {
  growing_ahead_ = true;
  co_await Grow();
  growing_ahead_ = false;
}

}  // namespace covey::snapshot
