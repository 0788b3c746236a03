#include "offline/partition_table.h"

#include <fcntl.h>
#include <libfdisk.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include <bit>
#include <cerrno>
#include <cstring>
#include <map>
#include <ranges>

#include "absl/functional/function_ref.h"
#include "base/unique_fd.h"
#include "disk/iscsi_url.h"
#include "disk/label.h"

namespace covey::offline {
namespace {

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;
using Edit = absl::FunctionRef<Status(fdisk_context*)>;

// Each copy of a GPT lies this near its header.
constexpr uint64_t kReachBytes = kMiB;
constexpr size_t kMbrSignatureAt = 440;
constexpr size_t kMbrFirstTypeAt = 450;
constexpr size_t kMbrEntryBytes = 16;
constexpr char kProtectiveType = '\xee';

Status Check(int result) {
  if (result >= 0) return OkStatus();
  return Annotate(PosixError(-result), "cannot be given a partition table");
}

// The fields of a GPT header that say where things are.
struct GptHeader {
  std::array<char, 8> signature;
  std::array<char, 24> unread;
  uint64_t other_header;  // A sector, like the next.
  std::array<char, 32> unread_too;
  uint64_t first_entry;
  uint32_t entries;
  uint32_t entry_bytes;

  bool present() const {
    return std::string_view(signature.data(), signature.size()) == "EFI PART";
  }
  Range Entries(uint64_t sector_bytes) const {
    const uint64_t begin = first_entry * sector_bytes;
    return {begin,
            begin + RoundUp(uint64_t{entries} * entry_bytes, sector_bytes)};
  }
};
static_assert(sizeof(GptHeader) == 88 &&
              std::endian::native == std::endian::little);

// libfdisk works on a sparse copy in memory. So a table reaches any kind of
// Disk, and by the same direct I/O as everything else.
class Draft {
 public:
  explicit Draft(disk::Disk& disk)
      : disk_(disk), size_bytes_(disk.size_bytes()) {}

  Task<Status> LoadEnds() {
    if (!file_.valid() ||
        ftruncate(file_.get(), static_cast<off_t>(size_bytes_)) != 0) {
      co_return SystemError("cannot have its partition table drafted");
    }
    CO_RETURN_IF_ERROR(co_await LoadUpTo(kReachBytes));
    co_return co_await LoadUpTo(size_bytes_);
  }

  Task<Status> LoadUpTo(uint64_t end_bytes) {
    end_bytes = std::min(RoundUp(end_bytes, disk_.sector_bytes()), size_bytes_);
    for (const Range gap : loaded_.Gaps(
             {end_bytes - std::min(end_bytes, kReachBytes), end_bytes})) {
      const Buffer bytes = before_[gap.begin] =
          Buffer::Uninitialized(gap.length());
      CO_RETURN_IF_ERROR(co_await disk_.Read(gap.begin, bytes));
      CO_RETURN_IF_ERROR(Put(gap.begin, bytes.view()));
      loaded_.Add(gap);
    }
    co_return OkStatus();
  }

  bool Holds(Range bytes) const { return loaded_.Contains(bytes); }

  template <typename T>
  T Get(uint64_t offset_bytes) const {
    T value = {};
    const bool whole = pread(file_.get(), &value, sizeof value,
                             static_cast<off_t>(offset_bytes)) == sizeof value;
    return whole ? value : T{};
  }

  Status Put(uint64_t offset_bytes, std::string_view bytes) const {
    return pwrite(file_.get(), bytes.data(), bytes.size(),
                  static_cast<off_t>(offset_bytes)) == std::ssize(bytes)
               ? OkStatus()
               : SystemError("cannot have its partition table drafted");
  }

  Status Apply(uint32_t sector_bytes, Edit edit) const {
    const Owned<fdisk_context> context(fdisk_new_context(),
                                       fdisk_unref_context);
    COVEY_CHECK(context != nullptr);
    fdisk_disable_dialogs(context.get(), 1);
    fdisk_save_user_sector_size(context.get(), sector_bytes, sector_bytes);
    RETURN_IF_ERROR(Check(
        fdisk_assign_device_by_fd(context.get(), file_.get(), "draft", 0)));
    RETURN_IF_ERROR(edit(context.get()));
    return Check(fdisk_write_disklabel(context.get()));
  }

  // Only the sectors that have changed. The table at the start comes last.
  Task<Status> Store() {
    const uint32_t sector_bytes = disk_.sector_bytes();
    for (const auto& [begin, before] : std::views::reverse(before_)) {
      const Buffer after = Buffer::Uninitialized(before.size());
      if (pread(file_.get(), after.data(), after.size(),
                static_cast<off_t>(begin)) != std::ssize(after.span())) {
        co_return SystemError("cannot have its partition table drafted");
      }
      std::vector<Future<Status>> writes;
      for (size_t at = 0; at < after.size(); at += sector_bytes) {
        if (std::memcmp(before.data() + at, after.data() + at, sector_bytes) ==
            0)
          continue;
        writes.push_back(
            disk_.Write(begin + at, {after.Slice(at, sector_bytes)}));
      }
      CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(writes)));
      CO_RETURN_IF_ERROR(co_await disk_.Flush());
    }
    co_return OkStatus();
  }

 private:
  disk::Disk& disk_;
  const uint64_t size_bytes_;
  const UniqueFd file_{memfd_create("covey-table", MFD_CLOEXEC)};
  RangeSet loaded_;
  std::map<uint64_t, Buffer> before_;
};

// An image does not say what sectors its GPT is for. 0 if it has none.
uint32_t GptSectorBytes(const Draft& draft, uint64_t size_bytes) {
  bool protective = false;
  for (size_t entry = 0; entry < 4; entry++) {
    protective |= draft.Get<char>(kMbrFirstTypeAt + (entry * kMbrEntryBytes)) ==
                  kProtectiveType;
  }
  for (const uint32_t sector_bytes : {512, 4096}) {
    if (protective &&
        (draft.Get<GptHeader>(sector_bytes).present() ||
         draft
             .Get<GptHeader>(RoundDown(size_bytes, sector_bytes) - sector_bytes)
             .present())) {
      return sector_bytes;
    }
  }
  return 0;
}

// On a disk that has grown, libfdisk moves the second copy to the end. It
// leaves the old one, which is still valid, so that is erased here.
Task<Status> EditGpt(disk::Disk& disk, Edit edit) {
  Draft draft(disk);
  CO_RETURN_IF_ERROR(co_await draft.LoadEnds());
  const uint64_t sector_bytes = GptSectorBytes(draft, disk.size_bytes());
  if (sector_bytes == 0)
    co_return PosixError(ENODATA, "has no partition table");
  const auto first = draft.Get<GptHeader>(sector_bytes);
  const uint64_t last_sector = (disk.size_bytes() / sector_bytes) - 1;
  const uint64_t old_at =
      std::min(first.other_header, last_sector) * sector_bytes;
  CO_RETURN_IF_ERROR(co_await draft.LoadUpTo(old_at + sector_bytes));
  const auto old = draft.Get<GptHeader>(old_at);
  for (const GptHeader& header : {first, old}) {
    if (header.present() && !draft.Holds(header.Entries(sector_bytes))) {
      co_return PosixError(ENOTSUP, "has its GPT entries in an unusual place");
    }
  }
  CO_RETURN_IF_ERROR(draft.Apply(sector_bytes, [&](fdisk_context* context) {
    return fdisk_is_labeltype(context, FDISK_DISKLABEL_GPT) != 0
               ? edit(context)
               : PosixError(EUCLEAN, "has no good copy of its GPT");
  }));
  const auto moved = draft.Get<GptHeader>(last_sector * sector_bytes);
  if (old.present() && old_at > sector_bytes && moved.present()) {
    for (Range stale :
         {old.Entries(sector_bytes), Range{old_at, old_at + sector_bytes}}) {
      stale.end = std::min(stale.end, moved.Entries(sector_bytes).begin);
      if (stale.empty()) continue;
      CO_RETURN_IF_ERROR(
          draft.Put(stale.begin, std::string(stale.length(), '\0')));
    }
  }
  co_return co_await draft.Store();
}

Owned<fdisk_partition> NewEntry() {
  Owned<fdisk_partition> entry(fdisk_new_partition(), fdisk_unref_partition);
  COVEY_CHECK(entry != nullptr);
  return entry;
}

Status AddPartition(fdisk_context* context, Range bytes,
                    const std::string& name) {
  RETURN_IF_ERROR(Check(fdisk_create_disklabel(context, "gpt")));
  const Owned<fdisk_parttype> type(
      fdisk_new_unknown_parttype(0, disk::kPartitionType),
      fdisk_unref_parttype);
  COVEY_CHECK(type != nullptr);
  const Owned<fdisk_partition> entry = NewEntry();
  const uint64_t sector_bytes = fdisk_get_sector_size(context);
  fdisk_partition_set_partno(entry.get(), 0);
  fdisk_partition_set_start(entry.get(), bytes.begin / sector_bytes);
  fdisk_partition_set_size(entry.get(), bytes.length() / sector_bytes);
  fdisk_partition_size_explicit(entry.get(), 1);
  RETURN_IF_ERROR(Check(fdisk_partition_set_type(entry.get(), type.get())));
  RETURN_IF_ERROR(Check(fdisk_partition_set_name(entry.get(), name.c_str())));
  return Check(fdisk_add_partition(context, entry.get(), nullptr));
}

std::vector<size_t> UsedPartitions(fdisk_context* context) {
  std::vector<size_t> numbers;
  for (size_t number = 0; number < fdisk_get_npartitions(context); number++) {
    if (fdisk_is_partition_used(context, number) != 0)
      numbers.push_back(number);
  }
  return numbers;
}

}  // namespace

Range PartitionFor(uint64_t disk_bytes) {
  return {disk::kPartitionOffsetBytes, RoundDown(disk_bytes, kMiB) - kMiB};
}

Task<Status> WriteGpt(disk::Disk& disk, std::string name) {
  Draft draft(disk);
  CO_RETURN_IF_ERROR(co_await draft.LoadEnds());
  CO_RETURN_IF_ERROR(
      draft.Apply(disk.info().table_sector_bytes, [&](fdisk_context* context) {
        return AddPartition(context, PartitionFor(disk.size_bytes()), name);
      }));
  co_return co_await draft.Store();
}

Task<StatusOr<Range>> ExtendPartition(disk::Disk& disk, Range area) {
  const Range wanted = {area.begin, PartitionFor(disk.size_bytes()).end};
  if (wanted.end <= area.end) co_return area;
  // The first edit moves the end of the table out of the way.
  CO_RETURN_IF_ERROR(
      co_await EditGpt(disk, [](fdisk_context*) { return OkStatus(); }));
  CO_RETURN_IF_ERROR(co_await EditGpt(disk, [&](fdisk_context* context) {
    const std::vector<size_t> numbers = UsedPartitions(context);
    if (numbers.size() != 1) return OkStatus();
    const Owned<fdisk_partition> entry = NewEntry();
    fdisk_partition_set_size(entry.get(),
                             wanted.length() / fdisk_get_sector_size(context));
    fdisk_partition_size_explicit(entry.get(), 1);
    area = wanted;
    return Check(fdisk_set_partition(context, numbers[0], entry.get()));
  }));
  co_return area;
}

Task<Status> ResignTable(Random& random, disk::Disk& disk) {
  const Status gpt = co_await EditGpt(disk, [&](fdisk_context* context) {
    for (const size_t number : UsedPartitions(context)) {
      const Owned<fdisk_partition> entry = NewEntry();
      RETURN_IF_ERROR(Check(fdisk_partition_set_uuid(
          entry.get(), disk::NewUuid(random).c_str())));
      RETURN_IF_ERROR(Check(fdisk_set_partition(context, number, entry.get())));
    }
    return Check(fdisk_set_disklabel_id_from_string(
        context, disk::NewUuid(random).c_str()));
  });
  if (ErrnoOf(gpt) != ENODATA) co_return gpt;
  CO_ASSIGN_OR_RETURN(const disk::Contents contents,
                      disk.Probe({0, disk.size_bytes()}));
  if (contents.table != "dos")
    co_return PosixError(ENODATA, "has neither an MBR nor a GPT");
  Draft draft(disk);
  CO_RETURN_IF_ERROR(co_await draft.LoadEnds());
  const auto signature = std::bit_cast<std::array<char, 4>>(
      static_cast<uint32_t>(1 + random.Below(UINT32_MAX)));
  CO_RETURN_IF_ERROR(
      draft.Put(kMbrSignatureAt, {signature.data(), signature.size()}));
  co_return co_await draft.Store();
}

void AnnouncePartitions(const std::string& path) {
  if (disk::IsUrl(path)) return;
  const UniqueFd fd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (fd.valid()) ioctl(fd.get(), BLKRRPART);
}

}  // namespace covey::offline
