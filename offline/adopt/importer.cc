#include "offline/adopt/importer.h"

#include <fcntl.h>

#include <deque>

#include "absl/container/flat_hash_map.h"
#include "base/byte_range.h"
#include "base/file_io.h"
#include "base/refusal.h"
#include "mds/records.h"
#include "mds/store/blocking_volume.h"
#include "model/inode.h"
#include "offline/adopt/source_file.h"

namespace covey::offline {
namespace {

using mds::Key;
using mds::Table;
using mds::store::BlockingVolume;
using model::InodeId;

constexpr size_t kChangesPerBatch = 2048;
constexpr uint64_t kBlocksPerCopy = BlocksFor(kMiB);
constexpr size_t kCopiesAtOnce = 64;

// With no destination it only counts.
class Importer {
 public:
  Importer(const Placement& placement, const Destination* to)
      : placement_(placement), to_(to) {
    if (to_ == nullptr) return;
    volume_.emplace(to_->volume, to_->volume_executor);
    for (const Range run : placement_.free().ranges()) pool_->Give(run);
    to_->store.ShareSpace(pool_);
  }

  StatusOr<Census> Run(const Source& source) {
    ASSIGN_OR_RETURN(const UniqueFd root, source.OpenRoot());
    Status status = Visit(root.get(), ".", model::kRootInode).status();
    while (status.ok() && !open_.empty()) status = Step();
    RETURN_IF_ERROR(
        Annotate(status, "cannot be adopted for its file " + Path()));
    RETURN_IF_ERROR(Annotate(Finish(), "cannot be written"));
    return census_;
  }

 private:
  // One that is being gone through.
  struct Directory {
    InodeId id = 0;
    proto::Inode record;
    UniqueFd fd;
    std::vector<std::string> names;
    size_t next = 0;
  };

  std::string Path() const {
    std::string path;
    for (const Directory& directory : open_) {
      if (directory.next > 0)
        path += "/" + directory.names.at(directory.next - 1);
    }
    return path.empty() ? "/" : path;
  }

  Status Step() {
    Directory& directory = open_.back();
    proto::Inode& record = directory.record;
    if (directory.next == directory.names.size()) {
      record.set_entries(directory.next);
      record.set_next_cookie(model::kFirstCookie + directory.next);
      batch_.Put(Key(Table::kInode, directory.id), record.SerializeAsString());
      open_.pop_back();
      return OkStatus();
    }
    const uint64_t cookie = model::kFirstCookie + directory.next;
    const std::string& name = directory.names.at(directory.next++);
    ASSIGN_OR_RETURN(model::Entry entry,
                     Visit(directory.fd.get(), name, directory.id));
    entry.cookie = cookie;
    mds::PutEntry(batch_, directory.id, name, entry);
    if (entry.type == S_IFDIR) record.set_links(record.links() + 1);
    return batch_.changes().size() < kChangesPerBatch ? OkStatus() : Store();
  }

  StatusOr<model::Entry> Visit(int directory, const std::string& name,
                               InodeId parent) {
    ASSIGN_OR_RETURN(SourceFile file, SourceFile::Find(directory, name));
    proto::Inode& record = file.record;
    model::Entry entry = {.inode = next_inode_, .type = model::TypeOf(record)};
    if (entry.type != S_IFDIR && record.links() > 1) {
      const auto [known, is_new] =
          linked_.try_emplace(file.number, entry.inode);
      entry.inode = known->second;
      if (!is_new) return entry;
    }
    next_inode_++;
    census_.flagged += file.flagged ? 1 : 0;
    RETURN_IF_ERROR(AddXattrs(directory, name, entry.inode, record));

    UniqueFd fd;
    if (entry.type == S_IFDIR || entry.type == S_IFREG) {
      fd = UniqueFd(
          openat(directory, name.c_str(), O_RDONLY | O_NOFOLLOW | O_CLOEXEC));
      if (!fd.valid()) return PosixError(errno);
    }
    if (entry.type == S_IFDIR) {
      census_.directories++;
      record.set_links(2);
      record.set_parent(parent);
      ASSIGN_OR_RETURN(auto names, SourceFile::ListNames(fd.get()));
      open_.push_back(
          {entry.inode, std::move(record), std::move(fd), std::move(names)});
      return entry;
    }
    census_.files++;
    if (entry.type == S_IFREG)
      RETURN_IF_ERROR(AddData(fd.get(), entry.inode, record));
    batch_.Put(Key(Table::kInode, entry.inode), record.SerializeAsString());
    return entry;
  }

  Status AddXattrs(int directory, const std::string& name, InodeId id,
                   proto::Inode& record) {
    ASSIGN_OR_RETURN(const auto xattrs,
                     SourceFile::ListXattrs(directory, name));
    uint64_t bytes = 0;
    for (const proto::Xattr& xattr : xattrs) {
      bytes += xattr.name().size() + xattr.value().size();
      batch_.Put(Key(Table::kXattr, id, xattr.name()), xattr.value());
    }
    if (bytes > model::kMaxXattrBytes) {
      return Refusal(E2BIG, "its extended attributes take over %d KiB",
                     model::kMaxXattrBytes / kKiB);
    }
    record.set_xattr_bytes(bytes);
    return OkStatus();
  }

  Status AddData(int file, InodeId id, proto::Inode& record) {
    ASSIGN_OR_RETURN(const auto extents, SourceFile::ListExtents(file));
    const Range within_size = {0, BlocksFor(record.size_bytes())};
    RangeSet to_copy;
    for (const SourceFile::Extent& extent : extents) {
      if (!extent.unwritten) {
        to_copy.Add(within_size.Intersect(BlocksOf(extent.bytes)));
      }
      ASSIGN_OR_RETURN(const auto in_place, FindInPlace(extent));
      for (const model::Extent& kept : in_place) {
        to_copy.Remove(kept.file);
        census_.kept_blocks += kept.file.length();
        if (kept.file.Overlaps(within_size))
          Add(id, kept.Clip(within_size), record);
        if (kept.file.end > within_size.end) {
          model::Extent beyond = kept.Clip({within_size.end, UINT64_MAX});
          beyond.unwritten = true;
          Add(id, beyond, record);
        }
      }
    }
    census_.copied_blocks += to_copy.total();
    if (to_ == nullptr) return OkStatus();
    for (const Range blocks : to_copy.ranges())
      RETURN_IF_ERROR(Copy(file, id, blocks, record));
    return OkStatus();
  }

  // The parts that are whole blocks of the volume. Of files that share some,
  // the first keeps them.
  StatusOr<std::vector<model::Extent>> FindInPlace(
      const SourceFile::Extent& extent) const {
    std::vector<model::Extent> parts;
    const Range blocks = WholeBlocksOf(extent.bytes);
    if (!extent.disk_offset_bytes || blocks.empty()) return parts;
    const uint64_t first_byte =
        *extent.disk_offset_bytes +
        ((blocks.begin * kBlockBytes) - extent.bytes.begin);
    if (first_byte % kBlockBytes != 0) return parts;
    const uint64_t first = first_byte / kBlockBytes;
    for (const Placement::Part& part :
         placement_.Map({first, first + blocks.length()})) {
      if (!placement_.borrowed().Contains(part.volume)) {
        return PosixError(
            EUCLEAN,
            "it has blocks that count as free; repair the filesystem first");
      }
      for (const Range run : in_files_.Gaps(part.volume)) {
        const uint64_t begin = blocks.begin + (part.disk.begin - first) +
                               (run.begin - part.volume.begin);
        parts.push_back(
            {{begin, begin + run.length()}, run.begin, extent.unwritten});
      }
    }
    return parts;
  }

  Status Copy(int file, InodeId id, Range blocks, proto::Inode& record) {
    while (!blocks.empty()) {
      const std::vector<Range> runs =
          pool_->Take(std::min(blocks.length(), kBlocksPerCopy), 1);
      if (runs.empty()) return PosixError(ENOSPC);
      const Buffer data = Buffer::Zeroed(runs[0].length() * kBlockBytes);
      const uint64_t offset_bytes = blocks.begin * kBlockBytes;
      const uint64_t wanted =
          std::min<uint64_t>(data.size(), record.size_bytes() - offset_bytes);
      RETURN_IF_ERROR(ReadFully(file, offset_bytes, data.span().first(wanted)));
      Add(id, {{blocks.begin, blocks.begin + runs[0].length()}, runs[0].begin},
          record);
      blocks.begin += runs[0].length();
      copies_.push_back({runs[0].begin, data});
      if (copies_.size() == kCopiesAtOnce)
        RETURN_IF_ERROR(volume_.value().Write(std::exchange(copies_, {})));
    }
    return OkStatus();
  }

  void Add(InodeId id, const model::Extent& extent, proto::Inode& record) {
    mds::PutExtent(batch_, id, extent);
    in_files_.Add(extent.volume());
    record.set_blocks(record.blocks() + extent.file.length());
  }

  Status Store() {
    const mds::Batch batch = std::exchange(batch_, {});
    for (const mds::Batch::Change& change : batch.changes()) {
      census_.record_bytes += change.key.size() + change.value.value().size();
    }
    if (to_ == nullptr) return OkStatus();
    to_->on_progress(census_.files + census_.directories);
    return to_->store.Apply(batch);
  }

  Status StoreRuns(Table table, const std::vector<Range>& runs) {
    for (const Range run : runs) {
      mds::PutRun(batch_, Key(table), run);
      if (batch_.changes().size() >= kChangesPerBatch) RETURN_IF_ERROR(Store());
    }
    return Store();
  }

  Status Finish() {
    if (volume_) RETURN_IF_ERROR(volume_->WriteAndFlush(std::move(copies_)));
    proto::Superblock superblock;
    superblock.set_volume_blocks(placement_.volume_blocks());
    superblock.set_next_inode(next_inode_);
    superblock.set_inodes(census_.files + census_.directories);
    batch_.Put(Key(Table::kSuperblock), superblock.SerializeAsString());
    RETURN_IF_ERROR(
        StoreRuns(Table::kBorrowed, placement_.borrowed().ranges()));
    return StoreRuns(Table::kFree,
                     in_files_.Gaps({0, placement_.volume_blocks()}));
  }

  const Placement& placement_;
  const Destination* const to_;
  const std::shared_ptr<mds::SpacePool> pool_ =
      std::make_shared<mds::SpacePool>();
  std::optional<BlockingVolume> volume_;

  std::deque<Directory> open_;  // From the root down.
  InodeId next_inode_ = model::kRootInode;
  absl::flat_hash_map<uint64_t, InodeId> linked_;  // By their old numbers.
  RangeSet in_files_;
  mds::Batch batch_;
  std::vector<BlockingVolume::Transfer> copies_;
  Census census_;
};

}  // namespace

StatusOr<Census> TakeCensus(const Source& source, const Placement& placement) {
  return Importer(placement, nullptr).Run(source);
}

Status Import(const Source& source, const Placement& placement,
              const Destination& to) {
  return Importer(placement, &to).Run(source).status();
}

}  // namespace covey::offline
