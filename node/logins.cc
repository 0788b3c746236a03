#include "node/logins.h"

#include <algorithm>
#include <cerrno>

#include "base/deadline.h"
#include "base/has.h"
#include "base/log.h"

namespace covey::node {
namespace {

constexpr Duration kRetryInterval = 100ms;

}  // namespace

Logins::Logins(Executor& executor, volume::Health& health, Signal& changed)
    : executor_(executor),
      health_(health),
      changed_(changed),
      scope_(executor) {
  scope_.Spawn(FailDropped());
}

Logins::~Logins() {
  for (fence::SharedDisk* disk : disks_) disk->login()->Keep([] {});
}

void Logins::Keep(const std::string& uuid, fence::SharedDisk& disk) {
  if (disk.login() == nullptr ||
      !states_.try_emplace(&disk, State{uuid}).second)
    return;
  disks_.push_back(&disk);
  const auto on_loss = [this, &disk] {
    LogWarning("lost the connection to %s", disk.name());
    State& state = states_.at(&disk);
    state.trouble =
        PosixError(ENOTCONN, "the connection to " + disk.name() + " is lost");
    state.losses++;
    losses_++;
    changed_.NotifyAll();
    if (!std::exchange(state.renewing, true)) scope_.Spawn(Renew(disk));
  };
  disk.login()->Keep(on_loss);
  if (disk.login()->suspended()) on_loss();
}

void Logins::Forget(fence::SharedDisk& disk) {
  if (std::erase(disks_, &disk) == 0) return;
  disk.login()->Keep([] {});
  disk.login()->FailWaiting();
}

std::vector<fence::SharedDisk*> Logins::InUse() const {
  std::vector<fence::SharedDisk*> disks = disks_;
  std::erase_if(disks, [&](fence::SharedDisk* disk) {
    return health_.dropped().contains(states_.at(disk).uuid);
  });
  return disks;
}

bool Logins::suspended() const {
  return std::ranges::any_of(InUse(), [](fence::SharedDisk* disk) {
    return disk->login()->suspended();
  });
}

Status Logins::trouble() const {
  Status status;
  for (fence::SharedDisk* disk : InUse())
    status.Update(states_.at(disk).trouble);
  return status;
}

void Logins::ResumeWrites() {
  for (fence::SharedDisk* disk : InUse()) {
    if (disk->login()->suspended()) disk->login()->ResumeWrites();
  }
}

void Logins::FailWaiting() {
  for (fence::SharedDisk* disk : disks_) disk->login()->FailWaiting();
}

Task<> Logins::Renew(fence::SharedDisk& disk) {
  State& state = states_.at(&disk);
  co_await Yield(executor_);
  while (Has(disks_, &disk)) {
    const uint64_t losses = state.losses;
    const Status status = co_await disk.login()->Renew();
    if (status.ok() && losses == state.losses) break;
    if (!status.ok()) {
      state.trouble = status;
      health_.Accuse({{state.uuid, status}});
    }
    co_await Sleep(executor_, kRetryInterval);
  }
  if (!Has(disks_, &disk)) co_return;
  LogInfo("logged in to %s again", disk.name());
  state.trouble = OkStatus();
  state.renewing = false;
  changed_.NotifyAll();
}

// Whoever had chosen that disk before it was dropped may still send it
// requests.
Task<> Logins::FailDropped() {
  for (volume::Uuids dropped;; dropped = health_.dropped()) {
    if (dropped.empty()) {
      co_await health_.changed().Wait();
    } else {
      co_await WaitAtMost(executor_, health_.changed(), kRetryInterval);
    }
    for (fence::SharedDisk* disk : disks_) {
      if (health_.dropped().contains(states_.at(disk).uuid))
        disk->login()->FailWaiting();
    }
    if (dropped != health_.dropped()) changed_.NotifyAll();
  }
}

}  // namespace covey::node
