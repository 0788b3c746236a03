#pragma once

#include <map>

#include "base/shared_mutex.h"
#include "node/member_disk.h"
#include "tests/cells/disk_path.h"

namespace covey::testing {

// One host, which may have several nodes.
struct Machine {
  // Whether another process than `asker` has the lock of that slot. It outlasts
  // its holder's writes.
  bool IsLocked(const Target& target, uint32_t slot,
                const Process& asker) const;

  std::string name;
  uint64_t number = 0;
  uint64_t boots = 0;
  std::vector<Process*> processes;  // By pid, since it last booted.
  std::map<std::pair<const Target*, uint32_t>, const Process*> locks;
};

// A Target, as one process on `machine` sees it.
class DiskPort final : public node::MemberDisk,
                       private disk::Reservations,
                       private disk::BlockDevice {
 public:
  // It is called as a write of the area is sent, and its result as that lands.
  using Watch =
      std::function<std::function<void()>(uint64_t offset_bytes, Buffer first)>;

  DiskPort(Target& target, Machine& machine, Process& process, Watch watch)
      : target_(target),
        machine_(machine),
        process_(process),
        watch_(std::move(watch)),
        path_(target, process, machine.number),
        scope_(process) {}

  Target& target() const { return target_; }
  DiskPath& path() { return path_; }

  disk::BlockDevice& area() override { return *this; }
  Task<StatusOr<disk::Registry>> ReadRegistry() override;
  Task<Status> PutRegistry(disk::Registry registry) override;

  const std::string& name() const override { return target_.name(); }
  disk::Reservations* reservations() override;
  disk::Login* login() override;

  Task<StatusOr<std::vector<disk::SlotRecord>>> ReadSlots() override;
  Task<StatusOr<disk::SlotRecord>> ReadSlot(uint32_t slot) override;
  Task<Status> WriteSlot(uint32_t slot, disk::SlotRecord record,
                         bool durably) override;
  Task<StatusOr<uint32_t>> ClaimSlot() override;
  Status TakeSlot(uint32_t slot) override;

  Task<StatusOr<disk::Roll>> PeekRoll() override;
  Task<StatusOr<disk::Roll>> ReadRoll() override;
  Task<StatusOr<disk::Roll>> UpdateRoll(
      absl::AnyInvocable<void(disk::Roll&)> change) override;

 private:
  using Kind = DiskPath::Kind;

  uint64_t size_bytes() const override { return kGiB; }
  uint32_t sector_bytes() const override { return kBlockBytes; }
  bool doubtful() const override { return path_.suspended(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

  Task<StatusOr<State>> Read() override;
  Task<Status> Register(uint64_t key) override;
  Task<Status> Unregister(uint64_t key) override;
  Task<Status> Reserve(uint64_t key) override;
  Task<Status> Preempt(uint64_t key, uint64_t victim) override;
  Task<Status> Drain() override;

  Task<Status> WriteInTurn(uint32_t slot, disk::SlotRecord record);
  Task<StatusOr<Target::Ballots>> ReadBallots();

  Target& target_;
  Machine& machine_;
  Process& process_;
  const Watch watch_;
  DiskPath path_;
  disk::Roll last_seen_;
  SharedMutex writing_;
  SharedMutex updating_;
  Scope scope_;
};

}  // namespace covey::testing
