#include "tests/cells/sim_site.h"

#include "tests/cells/autopsy.h"

namespace covey::testing {

using disk::Registry;

const Registry& Storage::registry() {
  const Registry* latest = &first_registry;
  for (auto& [uuid, target] : targets) {
    if (target.registry().generation() > latest->generation())
      latest = &target.registry();
  }
  return *latest;
}

std::vector<Buffer> Storage::CopiesOf(uint32_t volume, uint64_t offset_bytes) {
  if (mapped_generation != registry().generation()) geometries.clear();
  mapped_generation = registry().generation();
  auto& geometry = geometries[volume];
  if (!geometry)
    geometry = volume::Geometry::Make(registry(), volume, {}).value();
  const auto pieces = geometry->Map({offset_bytes, offset_bytes + kBlockBytes});
  std::vector<Buffer> copies;
  for (const volume::Geometry::Copy& copy : pieces[0].copies) {
    if (copy.stale) continue;
    targets.at(copy.disk->uuid)
        .platter()
        .Read(copy.offset_bytes,
              copies.emplace_back(Buffer::Uninitialized(kBlockBytes)));
  }
  return copies;
}

// As with a real thread, nothing that was posted to it runs once it has gone.
class SimSite::SimWorkplace final : public node::Workplace {
 public:
  SimWorkplace(SimSite& site, FilesystemId filesystem)
      : thread_(site.storage_.home().timeline().NewProcess(
            site.process_.name() + " (server)", &site.process_)),
        storage_(site.storage_),
        filesystem_(filesystem),
        life_(site.life_) {}
  ~SimWorkplace() override { thread_.Kill(); }

  Runtime runtime() override { return thread_.runtime(); }
  StatusOr<std::unique_ptr<mds::Store>> OpenStore(
      volume::Volume& volume) override {
    const uint32_t live = LiveIdOf(filesystem_);
    const uint32_t number = SnapshotOf(filesystem_);
    ASSIGN_OR_RETURN(
        const Buffer first,
        number == 0 ? storage_.CopiesOf(live, 0).at(0)
                    : Autopsy(storage_, live).Read(number, {0, kBlockBytes}));
    return std::make_unique<SimStore>(runtime(), storage_.stores.at(live),
                                      volume, life_, number, first);
  }

 private:
  Process& thread_;
  Storage& storage_;
  const FilesystemId filesystem_;
  const Life life_;
};

SimSite::SimSite(Storage& storage, Machine& machine, Process& process,
                 const Life& life, std::function<void(Process&)> kill)
    : Site(process.runtime()),
      storage_(storage),
      machine_(machine),
      process_(process),
      life_(life),
      kill_(std::move(kill)) {
  identity_.set_hostname(machine.name);
  identity_.set_boot_id(std::to_string(machine.boots));
  identity_.set_pid(machine.processes.size());
  machine.processes.push_back(&process);
  // A node is started by naming a disk that answers.
  for (const std::string& uuid : volume::HomeDisks(storage.registry())) {
    if (!storage.targets.at(uuid).down()) home().Adopt(uuid, PortTo(uuid));
  }
}

SimSite::~SimSite() = default;

DiskPath* SimSite::PathTo(const std::string& uuid) {
  return ports_.contains(uuid) ? &ports_.at(uuid).path() : nullptr;
}

Task<StatusOr<node::MemberDisk*>> SimSite::Find(Registry::Disk listed) {
  if (!ports_.contains(listed.uuid()) &&
      storage_.targets.at(listed.uuid()).down()) {
    co_return PosixError(ENODEV, listed.uuid() + " is missing");
  }
  co_return &PortTo(listed.uuid());
}

Task<StatusOr<node::MemberDisk*>> SimSite::Reopen(Registry::Disk listed) {
  CO_ASSIGN_OR_RETURN(node::MemberDisk * disk,
                      co_await Find(std::move(listed)));
  CO_RETURN_IF_ERROR((co_await disk->ReadRegistry()).status());
  co_return disk;
}

// Fences pass over a disk that has failed, and nothing on it counts.
DiskPort& SimSite::PortTo(const std::string& uuid) {
  const auto watch = [this, uuid](uint64_t offset_bytes, const Buffer& first) {
    return [&storage = storage_, &process = process_, life = life_, uuid,
            offset_bytes, first] {
      const Registry& registry = storage.registry();
      if (storage.referee.IsCastOut(life) &&
          volume::DisksIn(registry, Registry::Disk::CURRENT).contains(uuid)) {
        storage.referee.Foul("a write has landed after its node was fenced: " +
                             process.name());
      }
      for (const Registry::Volume& listed : registry.volumes()) {
        const auto slice = volume::SlicesOf(registry, listed.layout()).at(0);
        if (!listed.mastered() && slice.disk_uuid() == uuid &&
            slice.offset_bytes() == offset_bytes) {
          storage.stores.at(listed.id()).OnLanding(first);
        }
      }
    };
  };
  return ports_
      .try_emplace(uuid, storage_.targets.at(uuid), machine_, process_, watch)
      .first->second;
}

fence::Host::Fate SimSite::FateOf(uint32_t slot,
                                  const disk::SlotRecord& record) {
  if (!fence::IsSameHost(record, identity_)) return Fate::kUnknown;
  if (record.boot_id() != identity_.boot_id()) return Fate::kEnded;
  const Process& process = *machine_.processes.at(record.pid());
  if (storage_.home().kind() != DiskKind::kPlain) {
    return process.dead() ? Fate::kEnded : Fate::kUnknown;
  }
  if (&process != &process_ &&
      std::ranges::none_of(storage_.targets, [&](const auto& entry) {
        return machine_.IsLocked(entry.second, slot, process_);
      })) {
    return Fate::kGone;
  }
  return process.paused() ? Fate::kPaused : Fate::kRunning;
}

Status SimSite::Kill(const disk::SlotRecord& record) {
  kill_(*machine_.processes.at(record.pid()));
  return OkStatus();
}

std::unique_ptr<node::Workplace> SimSite::MakeWorkplace(
    FilesystemId filesystem) {
  return std::make_unique<SimWorkplace>(*this, filesystem);
}

}  // namespace covey::testing
