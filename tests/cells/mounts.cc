#include "tests/cells/mounts.h"

#include <cerrno>

#include "base/log.h"

namespace covey::testing {
namespace {

constexpr int kProgramsPerMount = 2;
constexpr Duration kMostThinking = 12ms;
constexpr Duration kRetryInterval = 50ms;

}  // namespace

struct Mounts::Mount {
  Mount(Cells::Daemon& owner, Programs& users, int first_jobs)
      : daemon(owner),
        programs(users),
        jobs(first_jobs),
        scope(owner.process) {}
  ~Mount() { EndTenure(); }

  void EndTenure() {
    if (tenure != nullptr) std::exchange(tenure, nullptr)->mount = nullptr;
  }
  bool failed() const {
    return mount && !mount->client().status().ok() &&
           !mount->client().revoked();
  }

  Cells::Daemon& daemon;
  Programs& programs;
  std::shared_ptr<TestMount> mount;
  Tenure* tenure = nullptr;
  int jobs;
  int busy = 0;
  bool to_inspect = false;
  bool stopping = false;
  bool stopped = false;
  Signal changed;
  Scope scope;
};

Mounts::Mounts(Cells& cells) : cells_(cells) {
  for (uint32_t i = 0; i < cells.layout().filesystems; i++) {
    programs_.emplace_back(cells.timeline(), cells.referee());
  }
  cells.set_on_start([this](Cells::Daemon& daemon) {
    const auto mounts = std::make_shared<NodeMounts>();
    daemon.tenant = mounts;
    for (Programs& programs : programs_) {
      Mount& mount = mounts->emplace_back(daemon, programs, jobs_);
      mount.scope.Spawn(Keep(mount, mounts->size()));
    }
  });
}

Mounts::~Mounts() {
  for (size_t node = 0; node < cells_.size(); node++) cells_.Kill(node);
}

bool Mounts::Ready() const {
  for (size_t node = 0; node < cells_.size(); node++) {
    if (const NodeMounts* mounts = MountsOf(node);
        mounts != nullptr &&
        std::ranges::any_of(*mounts, [](const Mount& mount) {
          return mount.tenure == nullptr || mount.programs.log() == 0;
        })) {
      return false;
    }
  }
  return true;
}

void Mounts::Assign(int jobs) {
  jobs_ = jobs;
  for (size_t node = 0; node < cells_.size(); node++) {
    if (MountsOf(node) == nullptr) continue;
    for (Mount& mount : *MountsOf(node)) {
      mount.jobs = jobs;
      mount.changed.NotifyAll();
    }
  }
}

bool Mounts::Idle() const {
  for (size_t node = 0; node < cells_.size(); node++) {
    if (const NodeMounts* mounts = MountsOf(node);
        mounts != nullptr &&
        std::ranges::any_of(*mounts, [](const Mount& mount) {
          return mount.jobs > 0 || mount.busy > 0 || mount.to_inspect;
        })) {
      return false;
    }
  }
  return Ready();
}

void Mounts::Inspect(size_t node) {
  for (Mount& mount : *MountsOf(node)) {
    mount.to_inspect = true;
    mount.changed.NotifyAll();
  }
}

void Mounts::Stop(size_t node) {
  if (MountsOf(node) == nullptr) return;
  LogInfo("unmounting on %s", Cells::NameOf(node));
  for (Mount& mount : *MountsOf(node)) {
    mount.stopping = true;
    mount.changed.NotifyAll();
  }
}

void Mounts::CheckTokens() {
  for (Programs& programs : programs_) programs.history().CheckTokens();
}

void Mounts::OnCacheLost() {
  for (Programs& programs : programs_) programs.history().OnCacheLost();
}

bool Mounts::HasFailed(size_t node) const {
  return store_may_fail_ && MountsOf(node) != nullptr &&
         std::ranges::any_of(*MountsOf(node), [](const Mount& mount) {
           return mount.failed() && !mount.stopping;
         });
}

Mounts::NodeMounts* Mounts::MountsOf(size_t node) const {
  const Cells::Daemon* daemon = cells_.daemon(node);
  return daemon == nullptr ? nullptr
                           : static_cast<NodeMounts*>(daemon->tenant.get());
}

Task<> Mounts::Keep(Mount& mount, uint32_t filesystem) {
  Cells::Daemon& daemon = mount.daemon;
  StatusOr<volume::Volume*> volume;
  while (
      !(volume = co_await daemon.cell.WaitUntilServed(filesystem, 1h)).ok()) {
    co_await Sleep(daemon.process, kRetryInterval);
  }
  mount.mount =
      std::make_shared<TestMount>(daemon.process.runtime(), **volume,
                                  daemon.cell.lease(), daemon.cell.NewHello());
  mdc::Client& client = mount.mount->client();
  daemon.cell.AddClient(filesystem, {mount.mount, &client});
  while (!mount.stopping && client.status().ok()) {
    co_await Serve(mount);
    if (mount.stopping) break;
    // Jobs of the last tenure may have gone on after the client restarted.
    while ((co_await client.WaitWhileRevoked(nullptr)).ok()) {
      if ((co_await client.SyncAll()).ok()) break;
    }
    mount.programs.AcceptLosses(client);
  }
  if (!mount.stopping && !store_may_fail_) {
    cells_.referee().Foul("a mount has failed: " + MessageOf(client.status()));
  }
  if (!mount.stopping) co_return;
  (co_await mount.mount->Leave()).IgnoreError();
  mount.stopped = true;
  if (std::ranges::all_of(*MountsOf(daemon.node), &Mount::stopped)) {
    cells_.Withdraw(daemon.node);
  }
}

// One tenure. It keeps the log open, as a program that appends to it would.
Task<> Mounts::Serve(Mount& mount) {
  mdc::Client& client = mount.mount->client();
  Programs& programs = mount.programs;
  Tenure& tenure = programs.history().NewTenure(
      mount.daemon.node, mount.daemon.life, *mount.mount);
  mount.tenure = &tenure;
  if (programs.log() == 0 && tenure.node == 0) {
    Judge(mount, tenure, co_await programs.Prepare(tenure));
  }
  while (programs.log() == 0) co_await Sleep(mount.daemon.process, 5ms);
  const StatusOr<mdc::InodePtr> log =
      co_await client.cache().Open(programs.log());
  Judge(mount, tenure, log.status());
  const uint64_t failures = log.ok() ? (*log)->file().failures : 0;

  Scope scope(mount.daemon.process);
  for (int i = 0; i < kProgramsPerMount; i++) {
    scope.Spawn(RunProgram(mount, tenure, /*inspects=*/i == 0));
  }
  scope.Spawn([](Mount& watched) -> Task<> {
    co_await watched.mount->client().WaitUntilStopped();
    watched.EndTenure();
    watched.changed.NotifyAll();
  }(mount));
  while (mount.busy > 0 || (mount.tenure != nullptr && !mount.stopping)) {
    co_await mount.changed.Wait();
  }
  scope.Cancel();
  if (mount.tenure != nullptr) {
    if (log.ok()) client.cache().Close(**log);
    co_await Unmount(mount, tenure);
  } else if (log.ok()) {
    const bool restarted = (co_await client.WaitWhileRevoked(nullptr)).ok();
    tenure.vouches_for_log =
        restarted &&
        ((*log)->file().failures == failures || client.LostFiles().empty());
    client.cache().Close(**log);
  }
}

Task<> Mounts::RunProgram(Mount& mount, Tenure& tenure, bool inspects) {
  while (true) {
    co_await Sleep(mount.daemon.process, cells_.timeline().UpTo(kMostThinking));
    while (mount.jobs == 0 && !(inspects && mount.to_inspect)) {
      co_await mount.changed.Wait();
    }
    if (tenure.mount == nullptr || mount.stopping) co_return;
    const bool inspecting = mount.jobs == 0;
    if (!inspecting) mount.jobs--;
    mount.busy++;
    const Status status = co_await (inspecting ? mount.programs.Inspect(tenure)
                                               : mount.programs.Work(tenure));
    mount.busy--;
    if (inspecting && status.ok()) mount.to_inspect = false;
    if (status.ok()) jobs_done_++;
    Judge(mount, tenure, status);
    mount.changed.NotifyAll();
  }
}

// Its tokens end with its goodbye, so it must be out of sight by then.
Task<> Mounts::Unmount(Mount& mount, Tenure& tenure) {
  const Status synced = co_await mount.mount->client().SyncAll();
  if (synced.ok()) mount.programs.OnUnmounted(tenure);
  mount.EndTenure();
}

void Mounts::Judge(Mount& mount, const Tenure& tenure, const Status& status) {
  if (status.ok()) return;
  const bool excused =
      ErrnoOf(status) != EILSEQ &&
      (tenure.mount == nullptr || !mount.mount->client().status().ok());
  if (!excused) {
    cells_.referee().Foul(absl::StrCat("a program on n", tenure.node,
                                       " has failed: ", status.message()));
  }
}

}  // namespace covey::testing
