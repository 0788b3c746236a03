#include "node/inventory.h"

#include <algorithm>

#include "absl/strings/str_join.h"
#include "base/has.h"
#include "cms/quorum.h"
#include "fence/chain.h"
#include "fence/coordinators.h"
#include "fence/reservation.h"
#include "node/survey.h"
#include "volume/shape.h"

namespace covey::node {
namespace {

using disk::Registry;
using Records = std::vector<disk::SlotRecord>;

DiskEntry::Key NameKey(uint64_t value, uint32_t prefix,
                       const Records& records) {
  const uint32_t slot = static_cast<uint32_t>(value) - 1;
  if (value != fence::KeyOf(prefix, slot) || slot >= records.size())
    return {.value = value};
  return {value, fence::NameOf(records[slot], slot)};
}

Task<Status> ReadKeys(LabelledDisk& disk, uint32_t prefix,
                      const Records& records, DiskEntry& entry) {
  std::vector<uint64_t> values;
  if (entry.scsi_keys) {
    CO_ASSIGN_OR_RETURN(const auto state, co_await disk.reservations()->Read());
    values = state.keys;
    if (state.holder) entry.holder = NameKey(*state.holder, prefix, records);
  } else {
    CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await disk.PeekRoll());
    for (const uint32_t slot : roll.keys())
      values.push_back(fence::KeyOf(prefix, slot));
  }
  std::ranges::sort(values);
  for (const uint64_t value : values)
    entry.keys.push_back(NameKey(value, prefix, records));
  co_return OkStatus();
}

// `may_be_scsi` is whether nodes use the disk's own keys, if it has any.
Task<DiskEntry> Examine(RealSite& site, Registry::Disk listed, bool may_be_scsi,
                        const Records& records) {
  DiskEntry entry = {
      .path = listed.last_path(),
      .uuid = listed.uuid(),
      .state = StateOf(site.registry(), listed, nullptr),
      .trouble = listed.trouble(),
      .unassigned_bytes = volume::UnassignedBytes(site.registry(), listed)};
  if (listed.state() == Registry::Disk::FAILED) co_return entry;
  const StatusOr<LabelledDisk*> found = co_await site.FindLabelled(listed);
  entry.trouble = MessageOf(found.status());
  if (!found.ok()) co_return entry;
  LabelledDisk& disk = **found;
  entry.path = disk.name();
  entry.size_bytes = disk.opened().disk->size_bytes();
  entry.scsi_keys = may_be_scsi && disk.reservations() != nullptr;
  std::vector<std::string> damage = disk.opened().Damage();
  const Status read = co_await ReadKeys(
      disk, fence::KeyPrefixOf(site.registry()), records, entry);
  if (!read.ok()) damage.push_back(MessageOf(Annotate(read, entry.path)));
  entry.state = read.ok() ? StateOf(site.registry(), listed, &disk) : "damaged";
  entry.trouble = absl::StrJoin(damage, "; ");
  co_return entry;
}

}  // namespace

Task<StatusOr<std::vector<DiskEntry>>> TakeInventory(RealSite& site) {
  const Registry& registry = site.registry();
  CO_ASSIGN_OR_RETURN(const Records records, co_await site.home().ReadSlots());
  const bool reserves =
      fence::Reserves(registry, site.home().reservations() != nullptr);
  std::vector<DiskEntry> entries;
  for (const Registry::Disk& listed : registry.disks()) {
    entries.push_back(co_await Examine(site, listed, reserves, records));
    for (const auto& filesystem : site.FilesystemsOn(listed.uuid())) {
      entries.back().filesystems.push_back(filesystem.name());
    }
  }
  for (const Registry::QuorumDevice& device : cms::DevicesOf(registry)) {
    for (const Registry::Disk& listed : device.disks()) {
      if (!fence::IsDisk(listed)) continue;
      if (!Has(entries, listed.uuid(), &DiskEntry::uuid)) {
        entries.push_back(co_await Examine(
            site, listed, listed.kind() == Registry::Disk::DISK, records));
      }
      std::ranges::find(entries, listed.uuid(), &DiskEntry::uuid)->quorum =
          true;
    }
  }
  co_return entries;
}

}  // namespace covey::node
