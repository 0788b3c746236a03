#include "node/logins.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"

namespace covey::node {
namespace {

constexpr Duration kRetryInterval = 100ms;

}  // namespace

Logins::~Logins() {
  for (fence::SharedDisk* disk : disks_) disk->login()->Keep([] {});
}

void Logins::Keep(fence::SharedDisk& disk) {
  if (disk.login() == nullptr || !states_.try_emplace(&disk).second) return;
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

bool Logins::suspended() const {
  return std::ranges::any_of(disks_, [](fence::SharedDisk* disk) {
    return disk->login()->suspended();
  });
}

Status Logins::trouble() const {
  Status status;
  for (fence::SharedDisk* disk : disks_)
    status.Update(states_.at(disk).trouble);
  return status;
}

void Logins::ResumeWrites() {
  for (fence::SharedDisk* disk : disks_) {
    if (disk->login()->suspended()) disk->login()->ResumeWrites();
  }
}

void Logins::FailWaiting() {
  for (fence::SharedDisk* disk : disks_) disk->login()->FailWaiting();
}

Task<> Logins::Renew(fence::SharedDisk& disk) {
  State& state = states_.at(&disk);
  co_await Yield(executor_);
  while (true) {
    const uint64_t losses = state.losses;
    const Status status = co_await disk.login()->Renew();
    if (status.ok() && losses == state.losses) break;
    if (!status.ok()) state.trouble = status;
    co_await Sleep(executor_, kRetryInterval);
  }
  LogInfo("logged in to %s again", disk.name());
  state.trouble = OkStatus();
  state.renewing = false;
  changed_.NotifyAll();
}

}  // namespace covey::node
