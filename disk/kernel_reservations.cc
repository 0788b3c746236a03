#include "disk/kernel_reservations.h"

#include <fcntl.h>
#include <linux/nvme_ioctl.h>
#include <linux/pr.h>
#include <sys/ioctl.h>

#include "base/has.h"
#include "base/thread_pool.h"
#include "disk/file_lock.h"
#include "disk/kernel_passthrough.h"
#include "disk/reservation_commands.h"

namespace covey::disk {
namespace {

// A refusal that is repeated this often is not a unit attention.
constexpr int kMostAttempts = 5;
constexpr Duration kRetryDelay = 20ms;
constexpr Range kKeyByte = {0, 1};

// Registrations go through IOC_PR_*, which dm-multipath applies to every path.
class KernelCommands final : public ScsiReservationCommands {
 public:
  // `namespace_id` is 0 for SCSI.
  KernelCommands(Executor& executor, KernelDevice device, uint32_t namespace_id)
      : executor_(executor),
        device_(std::move(device)),
        namespace_id_(namespace_id),
        lock_("key-" + device_.device_id) {}

  bool has_many_paths() const override { return device_.is_multipath; }

  Task<StatusOr<Reservations::State>> Read() override {
    if (!is_nvme()) co_return co_await ScsiReservationCommands::Read();
    co_return co_await thread_.Run(
        executor_, [this] { return ReadNvmeKeys(device_, namespace_id_); });
  }

  Task<Status> Register(uint64_t key) override {
    const Status locked = lock_.Set(kKeyByte, F_WRLCK);
    if (ErrnoOf(locked) == EBUSY) {
      co_return PosixError(EBUSY,
                           "another process has this host's one key; run one "
                           "node on each host, or use an iscsi:// URL");
    }
    CO_RETURN_IF_ERROR(locked);
    const Status status = co_await SetKey(key);
    if (status.ok()) key_ = key;
    if (key_ == 0) lock_.Set(kKeyByte, F_UNLCK).IgnoreError();
    co_return status;
  }

  Task<Status> Unregister(uint64_t key) override {
    CO_RETURN_IF_ERROR(co_await CheckOwnKey(key));
    const Status status = co_await RemoveKey(key);
    if (status.ok() || ErrnoOf(status) == kReservationConflict) {
      key_ = 0;
      lock_.Set(kKeyByte, F_UNLCK).IgnoreError();
    }
    co_return status;
  }

  Task<Status> Reserve(uint64_t key) override {
    CO_RETURN_IF_ERROR(co_await CheckOwnKey(key));
    co_return co_await Change(
        IOC_PR_RESERVE,
        pr_reservation{.key = key, .type = PR_WRITE_EXCLUSIVE_REG_ONLY});
  }

  Task<Status> Preempt(uint64_t key, uint64_t victim, bool abort) override {
    CO_RETURN_IF_ERROR(co_await CheckOwnKey(key));
    // dm-multipath takes IOC_PR_PREEMPT_ABORT, and passes on a plain
    // preemption. A command of our own goes down one path, which will do.
    if (!is_nvme())
      co_return co_await ScsiReservationCommands::Preempt(key, victim, abort);
    if (!abort) co_return PosixError(EOPNOTSUPP);  // Reset relies on this.
    co_return co_await ChangeNvme(NvmeChange::kPreemptAndAbort, key, victim);
  }

  // The disk would take another process's key for ours. Nor is it asked: when
  // one path is down, dm-multipath answers by unregistering the others.
  Task<Status> CheckOwnKey(uint64_t key) override {
    if (key == key_) co_return OkStatus();
    co_return PosixError(kReservationConflict, "this process has no such key");
  }

  // With NVMe every preemption has aborted, and no host can reset another.
  Task<Status> Reset() override {
    if (is_nvme()) co_return OkStatus();
    co_return co_await thread_.Run(executor_,
                                   [this] { return ResetScsi(device_); });
  }

 private:
  bool is_nvme() const { return namespace_id_ != 0; }

  // The kernel always asks that keys survive a power cut, which not every disk
  // can promise. A command of our own need not, but takes only one path.
  bool NeedsOwnCommand(const Status& status) const {
    return ErrnoOf(status) == EOPNOTSUPP && !is_nvme() && !has_many_paths();
  }

  Task<Status> SetKey(uint64_t key) {
    pr_registration change = {.new_key = key, .flags = PR_FL_IGNORE_KEY};
    const Status status = co_await Change(IOC_PR_REGISTER, change);
    if (NeedsOwnCommand(status)) {
      co_return co_await ScsiReservationCommands::Register(key);
    }
    if (has_many_paths() && ErrnoOf(status) == EIO) {
      co_return Annotate(
          status,
          "every path must be up; restore or remove those that have failed");
    }
    if (is_nvme() && !has_many_paths() && ErrnoOf(status) == EOPNOTSUPP) {
      const Status added = co_await ChangeNvme(NvmeChange::kRegister, 0, key);
      if (ErrnoOf(added) != kReservationConflict) co_return added;
      co_return co_await ChangeNvme(NvmeChange::kReplace, 0, key);
    }
    if (!is_nvme() || ErrnoOf(status) != kReservationConflict) co_return status;
    // NVMe replaces a key with another action, which any old key selects.
    change.old_key = key;
    co_return co_await Change(IOC_PR_REGISTER, change);
  }

  Task<Status> RemoveKey(uint64_t key) {
    // IOC_PR_REGISTER would only replace the key with 0, which stays
    // registered.
    if (is_nvme())
      co_return co_await ChangeNvme(NvmeChange::kUnregister, key, 0);
    const Status status =
        co_await Change(IOC_PR_REGISTER, pr_registration{.old_key = key});
    if (NeedsOwnCommand(status))
      co_return co_await ScsiReservationCommands::Unregister(key);
    if (!has_many_paths() || ErrnoOf(status) != kReservationConflict)
      co_return status;
    // The holder's leaving is a unit attention on the next path. The attempt
    // that follows then ends at the path that has no key any more.
    CO_ASSIGN_OR_RETURN(const Reservations::State state, co_await Read());
    if (!Has(state.keys, key)) co_return status;
    co_return co_await Change(IOC_PR_REGISTER,
                              pr_registration{.flags = PR_FL_IGNORE_KEY});
  }

  Future<Status> ChangeNvme(NvmeChange change, uint64_t key,
                            uint64_t other_key) {
    return thread_.Run(executor_, [this, change, key, other_key] {
      return ChangeNvmeKeys(device_, namespace_id_, change, key, other_key);
    });
  }

  template <typename Argument>
  Future<Status> Change(uint64_t request, Argument argument) {
    return thread_.Run(executor_, [this, request, argument]() mutable {
      for (int attempt = 0; attempt < kMostAttempts; attempt++) {
        Status status =
            ReservationOutcome(device_.ioctl(request, &argument), is_nvme());
        if (ErrnoOf(status) != EAGAIN) return status;
        std::this_thread::sleep_for(attempt * kRetryDelay);
      }
      return PosixError(EOPNOTSUPP, "the disk does not take the command");
    });
  }

  Future<Status> Run(scsi::Command command) override {
    return thread_.Run(executor_, [this, command = std::move(command)] {
      return RunScsi(device_, command);
    });
  }

  Executor& executor_;
  KernelDevice device_;
  const uint32_t namespace_id_;
  LockFile lock_;
  uint64_t key_ = 0;  // What this object has registered, under `lock_`.
  ThreadPool thread_{1};
};

class KernelUnitLock final : public UnitLock {
 public:
  KernelUnitLock(Executor& executor, KernelDevice device)
      : executor_(executor), device_(std::move(device)) {}

  Future<Status> Reserve() override {
    return thread_.Run(executor_,
                       [this] { return RunScsi(device_, scsi::Reserve6()); });
  }
  Future<Status> Release() override {
    return thread_.Run(executor_,
                       [this] { return RunScsi(device_, scsi::Release6()); });
  }
  Task<Status> Break() override {
    co_return co_await thread_.Run(executor_,
                                   [this] { return ResetScsi(device_); });
  }

 private:
  Executor& executor_;
  KernelDevice device_;
  ThreadPool thread_{1};
};

}  // namespace

std::unique_ptr<UnitLock> NewKernelUnitLock(Executor& executor,
                                            KernelDevice device) {
  if (device.is_multipath) return nullptr;
  return std::make_unique<KernelUnitLock>(executor, std::move(device));
}

std::unique_ptr<Reservations> OpenKernelReservations(Executor& executor,
                                                     KernelDevice device) {
  const uint32_t namespace_id =
      std::max(device.ioctl(NVME_IOCTL_ID, nullptr), 0);
  const int error = ErrnoOf(
      namespace_id != 0 ? ReadNvmeKeys(device, namespace_id).status()
                        : RunScsi(device, scsi::ReserveIn(scsi::Query::kKeys)));
  // A disk that is only failing just now must not pass for one without them.
  if (error == EOPNOTSUPP || error == EPERM || error == EACCES) return nullptr;
  std::string name = device.name;
  const bool read_only = device.read_only;
  return NewReservations(std::move(name), read_only,
                         std::make_unique<KernelCommands>(
                             executor, std::move(device), namespace_id));
}

}  // namespace covey::disk
