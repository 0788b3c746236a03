#include "tests/cells/sim_site.h"

namespace covey::testing {

using disk::Registry;
using Kind = DiskPath::Kind;

class SimSite::SimVolume final : public volume::Volume {
 public:
  SimVolume(SimSite& site, uint32_t filesystem)
      : site_(site),
        path_(site.home_->path()),
        platter_(site.home_->target().platter(filesystem)),
        store_(site.storage_.stores.at(filesystem)) {}

  uint64_t size_bytes() const override { return kVolumeBlocks * kBlockBytes; }
  uint32_t sector_bytes() const override { return kBlockBytes; }

  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return path_.Submit(Kind::kRead, [=, this](Target::Initiator) {
      platter_.Read(offset_bytes, into);
      return OkStatus();
    });
  }

  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return path_.Submit(
        Kind::kWrite,
        [&platter = platter_, &store = store_, &process = site_.process_,
         &referee = site_.storage_.referee, life = site_.life_, offset_bytes,
         parts = std::move(parts)](Target::Initiator) {
          if (referee.IsCastOut(life)) {
            referee.Foul("a write has landed after its node was fenced: " +
                         process.name());
          }
          if (offset_bytes == 0) store.OnLanding(parts.front());
          platter.Write(offset_bytes, parts);
          return OkStatus();
        });
  }

  Future<Status> Flush() override {
    return path_.Submit(Kind::kWrite, [&platter = platter_](Target::Initiator) {
      platter.Flush();
      return OkStatus();
    });
  }

 private:
  SimSite& site_;
  DiskPath& path_;
  Platter& platter_;
  StoreHistory& store_;
};

// As with a real thread, nothing that was posted to it runs once it has gone.
class SimSite::SimWorkplace final : public node::Workplace {
 public:
  SimWorkplace(SimSite& site, uint32_t filesystem)
      : thread_(site.home_->target().timeline().NewProcess(
            site.process_.name() + " (server)", &site.process_)),
        store_(site.storage_.stores.at(filesystem)),
        life_(site.life_) {}
  ~SimWorkplace() override { thread_.Kill(); }

  Runtime runtime() override { return thread_.runtime(); }
  StatusOr<std::unique_ptr<mds::Store>> OpenStore(
      volume::Volume& volume) override {
    return std::make_unique<SimStore>(runtime(), store_, volume, life_);
  }

 private:
  Process& thread_;
  StoreHistory& store_;
  const Life life_;
};

SimSite::SimSite(Storage& storage, Machine& machine, Process& process,
                 const Life& life, std::function<void(Process&)> kill)
    : storage_(storage),
      machine_(machine),
      process_(process),
      life_(life),
      kill_(std::move(kill)) {
  for (auto& [uuid, target] : storage.targets) {
    ports_.try_emplace(uuid, target, machine, process);
  }
  home_ = &ports_.at(storage.registry.disks(0).uuid());
  identity_.set_hostname(machine.name);
  identity_.set_boot_id(std::to_string(machine.boots));
  identity_.set_pid(machine.processes.size());
  machine.processes.push_back(&process);
}

SimSite::~SimSite() = default;

Task<StatusOr<fence::SharedDisk*>> SimSite::Open(Registry::Disk disk) {
  co_return &ports_.at(disk.uuid());
}

fence::Host::Fate SimSite::FateOf(uint32_t slot,
                                  const disk::SlotRecord& record) {
  if (!fence::IsSameHost(record, identity_)) return Fate::kUnknown;
  if (record.boot_id() != identity_.boot_id()) return Fate::kEnded;
  const Process& process = *machine_.processes.at(record.pid());
  if (home_->target().kind() != DiskKind::kPlain) {
    return process.dead() ? Fate::kEnded : Fate::kUnknown;
  }
  if (&process != &process_ &&
      !machine_.IsLocked(home_->target(), slot, process_)) {
    return Fate::kGone;
  }
  return process.paused() ? Fate::kPaused : Fate::kRunning;
}

Status SimSite::Kill(const disk::SlotRecord& record) {
  kill_(*machine_.processes.at(record.pid()));
  return OkStatus();
}

Task<StatusOr<Registry>> SimSite::ReadRegistry() {
  return home_->path().Fetch<Registry>(
      Kind::kRead, [&storage = storage_] { return storage.registry; });
}

Task<StatusOr<Registry>> SimSite::WriteRegistry(Registry registry) {
  registry.set_generation(registry.generation() + 1);
  return home_->path().Fetch<Registry>(
      Kind::kWrite,
      [&storage = storage_, registry] { return storage.registry = registry; });
}

Task<StatusOr<volume::Volume*>> SimSite::OpenVolume(Registry /*registry*/,
                                                    uint32_t filesystem) {
  std::unique_ptr<SimVolume>& volume = volumes_[filesystem];
  if (!volume) volume = std::make_unique<SimVolume>(*this, filesystem);
  co_return volume.get();
}

std::unique_ptr<node::Workplace> SimSite::MakeWorkplace(uint32_t filesystem) {
  return std::make_unique<SimWorkplace>(*this, filesystem);
}

}  // namespace covey::testing
