#include "disk/label.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/refusal.h"
#include "disk/frame.h"

namespace covey::disk {
namespace {

constexpr std::string_view kMagic = "COVEYLBL";
constexpr size_t kUuidChars = 36;
constexpr uint64_t kMostRegistryBytes = 64 * kMiB;
// A disk counts as blank if this much of it is zeros.
constexpr uint64_t kBlankProbeBytes = 2 * kMiB;

bool HasSoundLayout(const Label& label) {
  if (label.registry_offsets_bytes_size() != 2 || label.registry_bytes() == 0 ||
      label.registry_bytes() > kMostRegistryBytes ||
      label.events_bytes() > kMostRegistryBytes || label.slot_count() == 0 ||
      label.slot_count() > kSlotCount ||
      label.area_bytes() % kBlockBytes != 0) {
    return false;
  }
  const std::pair<uint64_t, uint64_t> regions[] = {
      {0, kBlockBytes},
      {label.copy_offset_bytes(), kBlockBytes},
      {label.registry_offsets_bytes(0), label.registry_bytes()},
      {label.registry_offsets_bytes(1), label.registry_bytes()},
      {label.slots_offset_bytes(), label.slot_count() * kSlotBytes},
      {label.claims_offset_bytes(), label.slot_count() * kBlockBytes},
      {label.events_offset_bytes(), label.events_bytes()}};
  const auto fits = [&](uint64_t offset, uint64_t length) {
    return (offset | length) % kBlockBytes == 0 &&
           offset <= label.area_bytes() &&
           length <= label.area_bytes() - offset;
  };
  if (!fits(label.data_offset_bytes(), label.data_bytes())) return false;
  RangeSet taken;
  if (!label.has_adoption()) {
    taken.Add({label.data_offset_bytes(),
               label.data_offset_bytes() + label.data_bytes()});
  }
  for (const auto& [offset, length] : regions) {
    if (!fits(offset, length) || taken.Overlaps({offset, offset + length}))
      return false;
    taken.Add({offset, offset + length});
  }
  return true;
}

Status Damaged(const Status& cause) {
  return PosixError(EUCLEAN,
                    absl::StrCat("has a damaged Covey label (", cause.message(),
                                 ") and no good copy of it; restore "
                                 "the disk from a backup"));
}

Task<StatusOr<Label>> ReadCopy(BlockDevice& device, uint64_t area_offset_bytes,
                               uint64_t offset_bytes) {
  const uint64_t size_bytes = device.size_bytes();
  if (area_offset_bytes > size_bytes ||
      offset_bytes + kBlockBytes > size_bytes - area_offset_bytes) {
    co_return ParseLabel({});
  }
  const Buffer block = Buffer::Uninitialized(kBlockBytes);
  CO_RETURN_IF_ERROR(
      Annotate(co_await device.Read(area_offset_bytes + offset_bytes, block),
               "cannot be read"));
  co_return ParseLabel(block.view());
}

StatusOr<Label> ChooseCopy(const StatusOr<Label>& first,
                           const StatusOr<Label>& second) {
  if (ErrnoOf(first.status()) == EPROTONOSUPPORT) return first;
  if (ErrnoOf(second.status()) == EPROTONOSUPPORT) return second;
  if (first.ok() && second.ok()) {
    const bool second_is_newer = second->disk_uuid() == first->disk_uuid() &&
                                 second->generation() > first->generation();
    return second_is_newer ? second : first;
  }
  return second.ok() || ErrnoOf(first.status()) == ENODATA ? second : first;
}

Status Foreign(const std::string& what) {
  return PosixError(EMEDIUMTYPE,
                    absl::StrCat("is not a Covey disk: it has ", what,
                                 "; check that this is the disk you meant"));
}

// A copy of the label outlives most reformatting, and must not then be used.
Status CheckNotReformatted(Disk& disk, const FoundLabel& found) {
  if (!found.copy_damaged) return OkStatus();
  // Files may hold anything, so the search stops short of them.
  ASSIGN_OR_RETURN(
      const Contents contents,
      disk.Probe({found.area.begin,
                  found.area.begin + found.label.data_offset_bytes()}));
  const std::string what = Describe(contents);
  return what.empty() ? OkStatus() : Foreign(what);
}

// ext4 does not use the first sector, so the label and its superblock can both
// be there, in the middle of an adoption or a rollback. Then ext4 counts.
Task<Status> CheckNotExt4(Disk& disk) {
  CO_ASSIGN_OR_RETURN(const Buffer head, co_await ReadFirstBlock(disk));
  co_return HasExt4Magic(head.view()) ? Foreign("a signature of type ext4")
                                      : OkStatus();
}

// Where the partition that mkfs made is now. That needs no partition table, so
// one that is destroyed, or is for another sector size, does no harm.
std::optional<uint64_t> OurPartition(const Contents& contents) {
  if (!contents.signature.empty()) return std::nullopt;
  if (contents.partitions.empty()) return kPartitionOffsetBytes;
  for (const Contents::Partition& partition : contents.partitions) {
    if (partition.type == kPartitionType) return partition.bytes.begin;
  }
  return std::nullopt;
}

Task<Status> ExplainNoLabel(Disk& disk, Contents contents) {
  if (!contents.partitions.empty() && OurPartition(contents)) {
    co_return PosixError(EUCLEAN,
                         "has a Covey partition with no label; if mkfs was "
                         "interrupted, run it again with --force");
  }
  if (const std::string what = Describe(contents); !what.empty()) {
    co_return Foreign(what);
  }
  const Buffer head =
      Buffer::Uninitialized(std::min(kBlankProbeBytes, disk.size_bytes()));
  CO_RETURN_IF_ERROR(Annotate(co_await disk.Read(0, head), "cannot be read"));
  if (!IsBlank(head.view())) co_return Foreign("data of an unknown kind");
  co_return PosixError(ENODATA,
                       "is blank; make a filesystem on it with `covey mkfs`");
}

}  // namespace

std::string NewUuid(Random& random) {
  const uint64_t high = random.Next();
  const uint64_t low = random.Next();
  return absl::StrFormat("%08x-%04x-4%03x-%04x-%012x", high >> 32,
                         (high >> 16) & 0xffff, high & 0xfff,
                         0x8000 | (low >> 50), low & 0xffff'ffff'ffff);
}

Label NewLabel(uint64_t area_bytes, const std::string& cluster_uuid,
               const std::string& disk_uuid, const std::string& device_id) {
  Label label;
  label.set_format_version(kFormatVersion);
  label.set_generation(1);
  label.set_cluster_uuid(cluster_uuid);
  label.set_disk_uuid(disk_uuid);
  label.set_device_id(device_id);
  label.set_area_bytes(RoundDown(area_bytes, kBlockBytes));
  label.set_registry_bytes(512 * kKiB);
  label.set_slot_count(kSlotCount);
  label.set_events_bytes(512 * kKiB);
  label.set_data_offset_bytes(kDataOffsetBytes);
  label.set_data_bytes(label.area_bytes() - label.data_offset_bytes());
  label = MoveRegions(std::move(label), 0);
  COVEY_CHECK(HasSoundLayout(label));
  return label;
}

Label MoveRegions(Label label, uint64_t offset_bytes) {
  label.clear_registry_offsets_bytes();
  // Other software looks for its signatures in the first 512 KiB: keep it zero.
  label.add_registry_offsets_bytes(offset_bytes + (512 * kKiB));
  label.set_slots_offset_bytes(offset_bytes + kMiB);
  label.set_claims_offset_bytes(offset_bytes + (14 * kMiB));
  label.set_copy_offset_bytes(offset_bytes + kLabelCopyOffsetBytes);
  label.add_registry_offsets_bytes(offset_bytes + (19 * kMiB));
  label.set_events_offset_bytes(offset_bytes + (19 * kMiB) + (512 * kKiB));
  return label;
}

Task<StatusOr<Buffer>> ReadFirstBlock(BlockDevice& device) {
  const Buffer block = Buffer::Uninitialized(kBlockBytes);
  CO_RETURN_IF_ERROR(
      Annotate(co_await device.Read(0, block), "cannot be read"));
  co_return block;
}

Buffer EncodeLabel(const Label& label) {
  Buffer block = PadToBlocks(Frame(kMagic, label));
  COVEY_CHECK(block.size() == kBlockBytes);
  return block;
}

StatusOr<Label> ParseLabel(std::string_view block) {
  Label label;
  const Status parsed = ParseFrame(kMagic, block.substr(0, kBlockBytes), label);
  if (ErrnoOf(parsed) == ENODATA) {
    return PosixError(ENODATA, "has no Covey label");
  }
  if (!parsed.ok()) return Damaged(parsed);
  if (label.format_version() > kFormatVersion) {
    return Refusal(EPROTONOSUPPORT,
                   "has the newer format version %d, and this release "
                   "reads version %d; upgrade Covey",
                   label.format_version(), kFormatVersion);
  }
  if (const uint64_t unknown =
          label.incompatible_features() & ~kKnownIncompatibleFeatures) {
    return Refusal(EPROTONOSUPPORT,
                   "uses features of a newer format (%#x); "
                   "upgrade Covey",
                   unknown);
  }
  if (label.format_version() == 0 || !HasSoundLayout(label) ||
      label.cluster_uuid().size() != kUuidChars ||
      label.disk_uuid().size() != kUuidChars) {
    return Damaged(PosixError(EUCLEAN, "its contents are impossible"));
  }
  return label;
}

Task<StatusOr<FoundLabel>> ReadLabel(BlockDevice& device,
                                     uint64_t area_offset_bytes) {
  const StatusOr<Label> first = co_await ReadCopy(device, area_offset_bytes, 0);
  StatusOr<Label> second = co_await ReadCopy(
      device, area_offset_bytes,
      first.ok() ? first->copy_offset_bytes() : kLabelCopyOffsetBytes);
  // A commit that is cut short leaves such a one, whose regions are elsewhere.
  if (!first.ok() && second.ok() && second->has_adoption()) second = first;
  CO_ASSIGN_OR_RETURN(Label label, ChooseCopy(first, second));

  const uint64_t room_bytes = device.size_bytes() - area_offset_bytes;
  if (label.area_bytes() > room_bytes) {
    co_return Refusal(ENXIO,
                      "is truncated: it ends %d bytes short of what "
                      "its label records; restore the whole disk",
                      label.area_bytes() - room_bytes);
  }
  const Range area = {area_offset_bytes,
                      area_offset_bytes + label.area_bytes()};
  const bool alike = first.ok() && second.ok() &&
                     first->SerializeAsString() == second->SerializeAsString();
  co_return FoundLabel{std::move(label), area, !alike};
}

Task<StatusOr<FoundLabel>> FindLabel(Disk& disk) {
  StatusOr<FoundLabel> found = co_await ReadLabel(disk, 0);
  // A bad first sector must not hide a partition that is whole.
  const int error = ErrnoOf(found.status());
  if (error == ENODATA || error == EIO) {
    const StatusOr<Contents> contents = disk.Probe({0, disk.size_bytes()});
    if (const auto offset = OurPartition(contents.value_or(Contents{}));
        offset && *offset % disk.sector_bytes() == 0) {
      StatusOr<FoundLabel> inner = co_await ReadLabel(disk, *offset);
      if (ErrnoOf(inner.status()) != ENODATA) found = std::move(inner);
    }
    if (ErrnoOf(found.status()) == ENODATA) {
      CO_RETURN_IF_ERROR(contents.status());
      co_return co_await ExplainNoLabel(disk, *contents);
    }
  }
  if (found.ok()) {
    CO_RETURN_IF_ERROR(found->label.has_adoption()
                           ? co_await CheckNotExt4(disk)
                           : CheckNotReformatted(disk, *found));
  }
  co_return found;
}

Task<Status> WriteLabel(BlockDevice& area, Label label) {
  const Buffer block = EncodeLabel(label);
  // If only one copy is good, it must be the last to be put at risk.
  uint64_t offsets[] = {label.copy_offset_bytes(), 0};
  if (!(co_await ReadCopy(area, 0, 0)).ok()) std::swap(offsets[0], offsets[1]);
  for (const uint64_t offset_bytes : offsets) {
    CO_RETURN_IF_ERROR(co_await area.Write(offset_bytes, {block}));
    CO_RETURN_IF_ERROR(co_await area.Flush());
  }
  co_return OkStatus();
}

std::string Describe(const Contents& contents) {
  if (!contents.signature.empty()) {
    return absl::StrCat("a signature of type ", Printable(contents.signature));
  }
  if (contents.table.empty()) return "";
  return absl::StrCat("a ", Printable(contents.table), " partition table");
}

}  // namespace covey::disk
