#include "tests/cells/disk_port.h"

#include <cerrno>

namespace covey::testing {
namespace {

using disk::Roll;
using disk::SlotRecord;
using Initiator = Target::Initiator;

constexpr auto kAlone = SharedMutex::Mode::kExclusive;

}  // namespace

bool Machine::IsLocked(const Target& target, uint32_t slot,
                       const Process& asker) const {
  const auto it = locks.find({&target, slot});
  return it != locks.end() && it->second != &asker &&
         (!it->second->dead() || target.HasQueued(*it->second));
}

disk::Reservations* DiskPort::reservations() {
  return target_.kind() == DiskKind::kPlain ? nullptr : this;
}

disk::Login* DiskPort::login() {
  return target_.kind() == DiskKind::kIscsi ? &path_ : nullptr;
}

Task<StatusOr<disk::Registry>> DiskPort::ReadRegistry() {
  return path_.Fetch<disk::Registry>(
      Kind::kRead, [&target = target_] { return target.registry(); });
}

Task<Status> DiskPort::PutRegistry(disk::Registry registry) {
  co_return co_await path_.Submit(Kind::kWrite,
                                  [&target = target_, registry](Initiator) {
                                    target.registry() = registry;
                                    return OkStatus();
                                  });
}

Future<Status> DiskPort::Read(uint64_t offset_bytes, Buffer into) {
  return path_.Submit(Kind::kRead,
                      [=, &platter = target_.platter()](Initiator) {
                        platter.Read(offset_bytes, into);
                        return OkStatus();
                      });
}

Future<Status> DiskPort::Write(uint64_t offset_bytes,
                               std::vector<Buffer> parts) {
  return path_.Submit(
      Kind::kWrite,
      [=, &platter = target_.platter(),
       on_landing = watch_(offset_bytes, parts.front())](Initiator) {
        on_landing();
        platter.Write(offset_bytes, parts);
        return OkStatus();
      });
}

Future<Status> DiskPort::Flush() {
  return path_.Submit(Kind::kWrite, [&platter = target_.platter()](Initiator) {
    platter.Flush();
    return OkStatus();
  });
}

Task<StatusOr<std::vector<SlotRecord>>> DiskPort::ReadSlots() {
  return path_.Fetch<std::vector<SlotRecord>>(
      Kind::kRead, [&target = target_] { return target.slots(); });
}

Task<StatusOr<SlotRecord>> DiskPort::ReadSlot(uint32_t slot) {
  return path_.Fetch<SlotRecord>(Kind::kRead, [&target = target_, slot] {
    return slot < target.slots().size() ? target.slots()[slot] : SlotRecord();
  });
}

Task<Status> DiskPort::WriteSlot(uint32_t slot, SlotRecord record,
                                 bool /*durably*/) {
  co_return co_await Start(scope_, WriteInTurn(slot, std::move(record)));
}

Task<StatusOr<uint32_t>> DiskPort::ClaimSlot() {
  return path_.Fetch<uint32_t>(Kind::kWrite, [&target = target_] {
    target.slots().emplace_back();
    return target.slots().size() - 1;
  });
}

Status DiskPort::TakeSlot(uint32_t slot) {
  if (target_.kind() != DiskKind::kPlain) return OkStatus();
  if (machine_.IsLocked(target_, slot, process_)) return PosixError(EBUSY);
  machine_.locks[{&target_, slot}] = &process_;
  return OkStatus();
}

Task<StatusOr<Roll>> DiskPort::PeekRoll() {
  CO_ASSIGN_OR_RETURN(Target::Ballots ballots, co_await ReadBallots());
  co_return std::move(ballots.value);
}

Task<StatusOr<Roll>> DiskPort::ReadRoll() {
  CO_ASSIGN_OR_RETURN(Target::Ballots ballots, co_await ReadBallots());
  if (ballots.promised == ballots.accepted) co_return std::move(ballots.value);
  co_return co_await UpdateRoll([](Roll&) {});
}

Task<StatusOr<Roll>> DiskPort::UpdateRoll(
    absl::AnyInvocable<void(Roll&)> change) {
  const SharedMutex::Lock lock(updating_, kAlone);
  co_await lock.Granted();
  const bool blind = target_.bug() == PlantedBug::kBlindSwap;
  for (int attempt = 1;; attempt++) {
    CO_ASSIGN_OR_RETURN(Target::Ballots ours,
                        co_await path_.Fetch<Target::Ballots>(
                            Kind::kWrite, [&target = target_] {
                              target.ballots().promised++;
                              return target.ballots();
                            }));
    if (blind) ours.value = last_seen_;
    change(ours.value);
    CO_RETURN_IF_ERROR(co_await path_.Submit(
        Kind::kWrite, [&ballots = target_.ballots(), ours](Initiator) {
          if (ours.promised > ballots.accepted) {
            ballots.accepted = ours.promised;
            ballots.value = ours.value;
          }
          return OkStatus();
        }));
    CO_ASSIGN_OR_RETURN(const Target::Ballots now, co_await ReadBallots());
    if (now.promised == ours.promised || blind) co_return ours.value;
    co_await Sleep(process_, target_.timeline().UpTo(8 * attempt *
                                                     target_.most_latency()));
  }
}

Task<StatusOr<disk::Reservations::State>> DiskPort::Read() {
  return path_.Fetch<State>(Kind::kCommand,
                            [&target = target_] { return target.ReadKeys(); });
}

Task<Status> DiskPort::Register(uint64_t key) {
  co_return co_await path_.Submit(Kind::kCommand, [this, key](Initiator by) {
    return target_.Register(by, key);
  });
}

Task<Status> DiskPort::Unregister(uint64_t key) {
  co_return co_await path_.Submit(Kind::kCommand, [this, key](Initiator by) {
    return target_.Unregister(by, key);
  });
}

Task<Status> DiskPort::Reserve(uint64_t key) {
  co_return co_await path_.Submit(Kind::kCommand, [this, key](Initiator by) {
    return target_.Reserve(by, key);
  });
}

Task<Status> DiskPort::Preempt(uint64_t key, uint64_t victim) {
  co_return co_await path_.Submit(Kind::kCommand,
                                  [this, key, victim](Initiator by) {
                                    return target_.Preempt(by, key, victim);
                                  });
}

Task<Status> DiskPort::Drain() {
  co_return co_await path_.Submit(Kind::kDrain,
                                  [](Initiator) { return OkStatus(); });
}

Task<Status> DiskPort::WriteInTurn(uint32_t slot, SlotRecord record) {
  const SharedMutex::Lock lock(writing_, kAlone);
  co_await lock.Granted();
  co_return co_await path_.Submit(Kind::kWrite, [&target = target_, slot,
                                                 record = std::move(record)](
                                                    Initiator) {
    target.slots().resize(std::max<size_t>(target.slots().size(), slot + 1));
    target.slots()[slot] = record;
    return OkStatus();
  });
}

Task<StatusOr<Target::Ballots>> DiskPort::ReadBallots() {
  CO_ASSIGN_OR_RETURN(
      Target::Ballots ballots,
      co_await path_.Fetch<Target::Ballots>(
          Kind::kRead, [&target = target_] { return target.ballots(); }));
  if (target_.bug() == PlantedBug::kBlindSwap) last_seen_ = ballots.value;
  co_return ballots;
}

}  // namespace covey::testing
