#include "disk/registry.h"

#include <array>
#include <cerrno>
#include <set>

#include "absl/strings/str_cat.h"
#include "disk/frame.h"

namespace covey::disk {
namespace {

constexpr std::string_view kMagic = "COVEYREG";

using Copies = std::array<StatusOr<Registry>, 2>;

// Layouts are checked when a volume is opened: one of a kind that this release
// does not know is no reason to refuse the others.
bool IsConsistent(const Registry& registry) {
  bool good = registry.generation() > 0;
  std::set<std::string_view> disks;
  for (const auto& disk : registry.disks()) {
    good &= disks.insert(disk.uuid()).second;
  }
  std::set<uint32_t> slices;
  for (const auto& slice : registry.slices()) {
    good &=
        slices.insert(slice.id()).second && disks.contains(slice.disk_uuid());
  }
  std::set<uint32_t> volumes;
  for (const auto& volume : registry.volumes()) {
    good &= volumes.insert(volume.id()).second;
  }
  std::set<uint32_t> filesystems;
  for (const auto& filesystem : registry.filesystems()) {
    good &= filesystems.insert(filesystem.id()).second &&
            volumes.contains(filesystem.volume_id()) &&
            (filesystem.repository_id() == 0 ||
             volumes.contains(filesystem.repository_id()));
  }
  for (const auto& device : registry.quorum().devices()) {
    good &= device.disks_size() % 2 == 1;
  }
  return good;
}

Task<StatusOr<Registry>> ReadCopy(BlockDevice& area, const Label& label,
                                  int index) {
  const uint64_t offset_bytes = label.registry_offsets_bytes(index);
  Buffer bytes = Buffer::Uninitialized(kBlockBytes);
  CO_RETURN_IF_ERROR(co_await area.Read(offset_bytes, bytes));
  const uint64_t frame_bytes = FrameBytes(kMagic, bytes.view());
  if (frame_bytes > kBlockBytes && frame_bytes <= label.registry_bytes()) {
    bytes = Buffer::Uninitialized(RoundUp(frame_bytes, kBlockBytes));
    CO_RETURN_IF_ERROR(co_await area.Read(offset_bytes, bytes));
  }
  CO_ASSIGN_OR_RETURN(Registry registry, ParseRegistry(bytes.view()));
  if (registry.cluster_uuid() != label.cluster_uuid()) {
    co_return PosixError(EUCLEAN, "it belongs to another cluster");
  }
  co_return registry;
}

Task<Copies> ReadCopies(BlockDevice& area, const Label& label) {
  Copies copies;
  for (int index = 0; index < 2; index++) {
    for (int reads = 0; reads < kReadsToSettle; reads++) {
      copies[index] = co_await ReadCopy(area, label, index);
      if (ErrnoOf(copies[index].status()) != EUCLEAN) break;
    }
  }
  co_return copies;
}

uint64_t GenerationOf(const StatusOr<Registry>& copy) {
  return copy.ok() ? copy->generation() : 0;
}

int NewestOf(const Copies& copies) {
  return GenerationOf(copies[1]) > GenerationOf(copies[0]) ? 1 : 0;
}

}  // namespace

Buffer EncodeRegistry(const Registry& registry) {
  return PadToBlocks(Frame(kMagic, registry));
}

StatusOr<Registry> ParseRegistry(std::string_view bytes) {
  Registry registry;
  RETURN_IF_ERROR(ParseFrame(kMagic, bytes, registry));
  if (!IsConsistent(registry)) {
    return PosixError(EUCLEAN, "its entries contradict each other");
  }
  return registry;
}

Task<StatusOr<FoundRegistry>> ReadRegistry(BlockDevice& area, Label label) {
  const Copies copies = co_await ReadCopies(area, label);
  const StatusOr<Registry>& newest = copies[NewestOf(copies)];
  if (!newest.ok()) {
    co_return PosixError(
        ErrnoOf(newest.status()) == EIO ? EIO : EUCLEAN,
        absl::StrCat("has no good copy of its registry (first: ",
                     copies[0].status().message(),
                     "; second: ", copies[1].status().message(),
                     "); restore the disk from a backup"));
  }
  co_return FoundRegistry{*newest, !copies[0].ok() || !copies[1].ok()};
}

Task<Status> WriteRegistry(BlockDevice& area, Label label, Registry registry) {
  const int newest = NewestOf(co_await ReadCopies(area, label));
  if (!IsConsistent(registry) ||
      registry.cluster_uuid() != label.cluster_uuid()) {
    co_return PosixError(EINVAL, "the new registry contradicts itself");
  }
  const Buffer bytes = EncodeRegistry(registry);
  if (bytes.size() > label.registry_bytes()) {
    co_return PosixError(ENOSPC, "the registry is full");
  }
  for (const int index : {1 - newest, newest}) {
    CO_RETURN_IF_ERROR(
        co_await area.Write(label.registry_offsets_bytes(index), {bytes}));
    CO_RETURN_IF_ERROR(co_await area.Flush());
  }
  co_return OkStatus();
}

}  // namespace covey::disk
