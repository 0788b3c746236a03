#include "offline/clone.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/has.h"
#include "base/refusal.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "model/archive_folder.h"
#include "offline/mkfs.h"
#include "offline/partition_table.h"
#include "offline/wipe.h"
#include "volume/edits.h"
#include "volume/repositories.h"

namespace covey::offline {
namespace {

using disk::Registry;

bool Lists(const Registry& registry, const OpenedDisk& opened) {
  return volume::FindUuid(registry.disks(), opened.label.disk_uuid()) !=
         nullptr;
}

// The label is what makes the switch, and each side of it has its registry.
Task<Status> MoveTo(OpenedDisk& opened, Registry registry) {
  disk::Label& label = opened.label;
  if (label.cluster_uuid() != registry.cluster_uuid()) {
    CO_RETURN_IF_ERROR(
        co_await disk::WriteRegistry(*opened.area, label, opened.registry));
    CO_RETURN_IF_ERROR(co_await opened.area->Write(
        label.registry_offsets_bytes(0), {disk::EncodeRegistry(registry)}));
    CO_RETURN_IF_ERROR(co_await opened.area->Flush());
    label.set_cluster_uuid(registry.cluster_uuid());
    label.set_generation(label.generation() + 1);
  }
  CO_RETURN_IF_ERROR(co_await disk::WriteLabel(*opened.area, label));
  co_return co_await disk::WriteRegistry(*opened.area, label, registry);
}

}  // namespace

Task<StatusOr<Clone>> Clone::Open(EventLoop& loop,
                                  std::vector<std::string> paths,
                                  std::string initiator) {
  Clone clone;
  for (const std::string& path : paths) {
    CO_ASSIGN_OR_RETURN(
        OpenedDisk opened,
        co_await OpenFormattedDisk(loop, path, Access::kExclusive, initiator));
    CO_RETURN_IF_ERROR(volume::CheckNotAdopting(opened.registry));
    const disk::Label& label = opened.label;
    std::string was =
        Lists(opened.registry, opened) ? label.disk_uuid() : label.clone_of();
    if (volume::FindUuid(opened.registry.disks(), was) == nullptr) {
      co_return disk::AboutDisk(path, Invalid("holds no filesystem"));
    }
    if (Has(clone.copies_, was, &Copy::was)) {
      co_return disk::AboutDisk(
          path,
          Invalid(
              "is a copy of the same disk as another; take them one by one"));
    }
    clone.copies_.push_back({path, std::move(opened), std::move(was)});
  }
  for (const Copy& copy : clone.copies_) {
    const Registry& its = copy.opened.registry;
    const bool ahead =
        std::ranges::any_of(clone.copies_, [&](const Copy& other) {
          return other.opened.label.cluster_uuid() != its.cluster_uuid() &&
                 Lists(its, other.opened);
        });
    if (ahead) {
      clone.seceded_ = its;
    } else if (clone.origin_.generation() == 0 ||
               volume::Descends(its, clone.origin_)) {
      clone.origin_ = its;
    }
  }
  for (const Copy& copy : clone.copies_) {
    const Registry& its = copy.opened.registry;
    if (clone.seceded_ ? !Lists(*clone.seceded_, copy.opened)
                       : its.cluster_uuid() != clone.origin_.cluster_uuid() ||
                             !volume::Descends(clone.origin_, its) ||
                             volume::FindUuid(clone.origin_.disks(),
                                              copy.was) == nullptr) {
      co_return disk::AboutDisk(
          copy.path, Invalid("does not belong with the other copies"));
    }
  }
  co_return clone;
}

std::vector<Registry::Filesystem> Clone::Filesystems() const {
  std::vector<Registry::Filesystem> whole;
  for (const Registry::Filesystem& filesystem : origin_.filesystems()) {
    if (volume::CheckVolume(origin_, filesystem.volume_id()).ok() &&
        volume::Salvage(origin_, volume::VolumeOf(origin_, filesystem).layout(),
                        Lacking())) {
      whole.push_back(filesystem);
    }
  }
  return whole;
}

StatusOr<Registry::Filesystem> Clone::Choose(const std::string& name) const {
  Registry offered;
  for (const Registry::Filesystem& filesystem : Filesystems())
    *offered.add_filesystems() = filesystem;
  if (seceded_) return seceded_->filesystems(0);
  if (!offered.filesystems().empty())
    return volume::FindFilesystem(offered, name);
  std::vector<std::string> paths;
  for (const std::string& uuid : Lacking()) {
    paths.push_back(volume::FindUuid(origin_.disks(), uuid)->last_path());
  }
  std::ranges::sort(paths);
  return Refusal(
      ENODEV, "that is not all of any filesystem; name the copies of %s too",
      paths.empty() ? "its current disks" : absl::StrJoin(paths, " and "));
}

Task<Status> Clone::Rebrand(Random& random) {
  for (const Registry::Filesystem& filesystem : Filesystems()) {
    CO_RETURN_IF_ERROR(Annotate(volume::CheckNotRestoring(filesystem),
                                "the original, when it was copied"));
  }
  for (Copy& copy : copies_) {
    if (seceded_) break;
    OpenedDisk& opened = copy.opened;
    disk::Label& label = opened.label;
    if (label.disk_uuid() == copy.was) {
      label.set_clone_of(copy.was);
      label.set_disk_uuid(disk::NewUuid(random));
      label.set_device_id(opened.disk->info().device_id);
      label.set_partition_start_bytes(
          opened.disk->info().partition_start_bytes);
    }
    // From here on it is never taken for the original.
    CO_RETURN_IF_ERROR(co_await disk::WriteLabel(*opened.area, label));
    if (opened.area->bytes().begin != 0) {
      const Status status = co_await ResignTable(random, *opened.disk);
      if (ErrnoOf(status) != ENODATA)
        CO_RETURN_IF_ERROR(disk::AboutDisk(copy.path, status));
    }
    const uint64_t slots = label.slots_offset_bytes();
    const uint64_t claims = label.claims_offset_bytes();
    const uint64_t events = label.events_offset_bytes();
    CO_RETURN_IF_ERROR(co_await Zero(
        *opened.area, {{slots, slots + (label.slot_count() * disk::kSlotBytes)},
                       {claims, claims + (label.slot_count() * kBlockBytes)},
                       {events, events + label.events_bytes()}}));
  }
  co_return OkStatus();
}

void Clone::Close() {
  for (Copy& copy : copies_) {
    copy.opened.area.reset();
    copy.opened.disk.reset();
  }
}

void Clone::AddDisks(Registry& registry) const {
  for (const Copy& copy : copies_) {
    volume::AddDisk(
        registry, copy.opened.label, PathHint(copy.path),
        volume::FindUuid(origin_.disks(), copy.was)->reserve_bytes());
  }
}

Status Clone::AddFilesystem(Registry& registry,
                            const Registry::Filesystem& filesystem,
                            const std::string& name) const {
  const Registry::Volume& old = volume::VolumeOf(origin_, filesystem);
  volume::Layout layout =
      volume::Salvage(origin_, old.layout(), Lacking()).value();
  MoveSlices(registry, layout);
  RETURN_IF_ERROR(volume::AddFilesystem(registry, name, layout));
  if (filesystem.has_hsm()) {
    // It can recall what it has inherited, and deletes only in a folder of its
    // own.
    Registry::Filesystem& clone = *registry.mutable_filesystems()->rbegin();
    *clone.mutable_hsm() = filesystem.hsm();
    clone.mutable_hsm()->set_folder(model::CloneFolder(
        filesystem.hsm().folder(),
        absl::StrCat(copies_.front().opened.label.disk_uuid(), "-",
                     clone.id())));
  }
  Registry::Volume& added = *registry.mutable_volumes()->rbegin();
  *added.mutable_earlier_bytes() = old.earlier_bytes();
  // It may have been copied in the middle of a write.
  if (volume::HasMirror(layout))
    volume::StartCheck(added, Registry::Volume::MEND);
  return volume::CheckVolume(registry, added.id());
}

Task<Status> Clone::Secede(Random& random, Registry::Authority authority) {
  if (!seceded_) {
    Registry registry = NewRegistry(
        random,
        {.name = origin_.cluster_name(), .authority = std::move(authority)});
    registry.set_heartbeat_timeout_ms(origin_.heartbeat_timeout_ms());
    AddDisks(registry);
    for (const Registry::Filesystem& filesystem : Filesystems()) {
      CO_RETURN_IF_ERROR(
          AddFilesystem(registry, filesystem, filesystem.name()));
    }
    seceded_ = std::move(registry);
  }
  for (Copy& copy : copies_)
    CO_RETURN_IF_ERROR(co_await MoveTo(copy.opened, seceded_.value()));
  co_return OkStatus();
}

volume::Uuids Clone::Lacking() const {
  volume::Uuids lacking;
  for (const Registry::Disk& listed : origin_.disks()) {
    if (!Has(copies_, listed.uuid(), &Copy::was)) lacking.insert(listed.uuid());
  }
  return lacking;
}

void Clone::MoveSlices(Registry& registry, volume::Layout& layout) const {
  for (volume::Layout& part : *layout.mutable_parts())
    MoveSlices(registry, part);
  if (layout.kind() != volume::Layout::SLICE) return;
  Registry::Slice slice = *volume::FindId(origin_.slices(), layout.slice_id());
  slice.set_id(volume::NextId(registry.slices()));
  slice.set_disk_uuid(std::ranges::find(copies_, slice.disk_uuid(), &Copy::was)
                          ->opened.label.disk_uuid());
  layout.set_slice_id(slice.id());
  *registry.add_slices() = std::move(slice);
}

}  // namespace covey::offline
