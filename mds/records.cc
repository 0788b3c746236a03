#include "mds/records.h"

#include <cerrno>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "model/inode.h"

namespace covey::mds {
namespace {

// A run's key differs from its prefix as a number's key does from its table.
std::string RunKey(std::string prefix, Range run) {
  return prefix.append(Key(Table::kFree, run.end), 1);
}

}  // namespace

std::optional<proto::Inode> DecodeInode(std::string_view value) {
  auto inode = Decode<proto::Inode>(value);
  if (!inode || !model::IsKnownType(inode->mode() & ~model::kPermissionBits) ||
      inode->size_bytes() > model::kMaxFileBytes ||
      inode->target().size() > model::kMaxTargetBytes) {
    return std::nullopt;
  }
  return inode;
}

std::optional<proto::Entry> DecodeEntry(const ParsedKey& key,
                                        std::string_view value) {
  auto entry = Decode<proto::Entry>(value);
  if (!entry) return std::nullopt;
  if (key.table == Table::kName) {
    entry->set_name(std::string(key.name));
  } else {
    entry->set_cookie(key.number);
  }
  if (entry->inode() == 0 || !model::IsKnownType(entry->type()) ||
      entry->cookie() < model::kFirstCookie || entry->cookie() > INT64_MAX ||
      !model::CheckName(entry->name()).ok()) {
    return std::nullopt;
  }
  return entry;
}

std::optional<model::Extent> DecodeExtent(const ParsedKey& key,
                                          std::string_view value) {
  auto extent = Decode<proto::Extent>(value);
  if (!extent || extent->length_blocks() > key.number) return std::nullopt;
  extent->set_file_block(key.number - extent->length_blocks());
  extent->clear_borrowed();
  return model::FromProto(*extent);
}

std::optional<Range> DecodeRun(const ParsedKey& key, std::string_view value) {
  const uint64_t end = key.table == Table::kGranted ? key.number : key.id;
  auto run = Decode<proto::Run>(value);
  if (!run || run->length_blocks() > end) return std::nullopt;
  run->set_first_block(end - run->length_blocks());
  return model::FromProto(*run);
}

void PutEntry(Batch& batch, InodeId directory, std::string_view name,
              const model::Entry& entry) {
  proto::Entry value;
  value.set_inode(entry.inode);
  value.set_type(entry.type);
  value.set_cookie(entry.cookie);
  batch.Put(Key(Table::kName, directory, name), value.SerializeAsString());
  value.clear_cookie();
  value.set_name(std::string(name));
  batch.Put(Key(Table::kListing, directory, entry.cookie),
            value.SerializeAsString());
}

void DeleteEntry(Batch& batch, InodeId directory, std::string_view name,
                 uint64_t cookie) {
  batch.Delete(Key(Table::kName, directory, name));
  batch.Delete(Key(Table::kListing, directory, cookie));
}

void PutExtent(Batch& batch, InodeId inode, const model::Extent& extent) {
  proto::Extent value = model::ToProto(extent);
  value.clear_file_block();
  value.clear_borrowed();
  batch.Put(Key(Table::kExtent, inode, extent.file.end),
            value.SerializeAsString());
}

void DeleteExtent(Batch& batch, InodeId inode, const model::Extent& extent) {
  batch.Delete(Key(Table::kExtent, inode, extent.file.end));
}

void PutRun(Batch& batch, std::string prefix, Range run) {
  proto::Run value;
  value.set_length_blocks(run.length());
  batch.Put(RunKey(std::move(prefix), run), value.SerializeAsString());
}

void DeleteRun(Batch& batch, std::string prefix, Range run) {
  batch.Delete(RunKey(std::move(prefix), run));
}

StatusOr<proto::Superblock> Records::GetSuperblock() {
  ASSIGN_OR_RETURN(const auto value, Get(Key(Table::kSuperblock)));
  const auto superblock = Decode<proto::Superblock>(value.value_or(""));
  if (!superblock || superblock->next_inode() <= model::kRootInode) {
    return Damaged("superblock", 0);
  }
  volume_blocks_ = superblock->volume_blocks();
  return *superblock;
}

StatusOr<RangeSet> Records::GetRuns(Table table) {
  RangeSet runs;
  RETURN_IF_ERROR(
      Scan(Key(table),
           [&](const ParsedKey& key, std::string_view value) -> StatusOr<bool> {
             const std::optional<Range> run = DecodeRun(key, value);
             if (!run)
               return Damaged("a run of space that ends at block", key.id);
             runs.Add(*run);
             return true;
           }));
  return runs;
}

Status Records::LoadBorrowed() {
  ASSIGN_OR_RETURN(borrowed_, GetRuns(Table::kBorrowed));
  return OkStatus();
}

StatusOr<proto::Inode> Records::GetInode(InodeId id) {
  ASSIGN_OR_RETURN(const auto value, Get(Key(Table::kInode, id)));
  if (!value) return PosixError(ESTALE);
  auto inode = DecodeInode(*value);
  if (!inode) return Damaged("inode", id);
  return *std::move(inode);
}

StatusOr<std::optional<proto::Entry>> Records::GetEntry(InodeId directory,
                                                        std::string_view name) {
  ASSIGN_OR_RETURN(const auto value, Get(Key(Table::kName, directory, name)));
  if (!value) return std::nullopt;
  auto entry = DecodeEntry({.table = Table::kName, .name = name}, *value);
  if (!entry) return Damaged("a name in directory", directory);
  return entry;
}

StatusOr<proto::EntryPage> Records::ListEntries(InodeId directory,
                                                uint64_t begin, int most) {
  proto::EntryPage page;
  page.set_begin(begin);
  page.set_end(UINT64_MAX);
  RETURN_IF_ERROR(Scan(
      Key(Table::kListing, directory),
      [&](const ParsedKey& key, std::string_view value) -> StatusOr<bool> {
        if (page.entries_size() == most) {
          page.set_end(key.number);
          return false;
        }
        auto entry = DecodeEntry(key, value);
        if (!entry) return Damaged("the listing of directory", directory);
        *page.add_entries() = *std::move(entry);
        return true;
      },
      Key(Table::kListing, directory, begin)));
  return page;
}

StatusOr<std::vector<model::Extent>> Records::GetExtents(InodeId id,
                                                         Range blocks,
                                                         size_t most) {
  std::vector<model::Extent> extents;
  RETURN_IF_ERROR(Scan(
      Key(Table::kExtent, id),
      [&](const ParsedKey& key, std::string_view value) -> StatusOr<bool> {
        const auto extent = DecodeExtent(key, value);
        if (!extent || extent->volume().end > volume_blocks_ ||
            (free_ != nullptr && free_->Overlaps(extent->volume())) ||
            (!extents.empty() && extents.back().file.Overlaps(extent->file))) {
          return Damaged("an extent of inode", id);
        }
        if (!extent->file.Overlaps(blocks)) return false;
        extents.push_back(*extent);
        return extents.size() < most && extent->file.end < blocks.end;
      },
      Key(Table::kExtent, id, blocks.begin + 1)));
  return extents;
}

StatusOr<proto::ExtentPage> Records::ListExtents(InodeId id, Range blocks,
                                                 size_t most) {
  ASSIGN_OR_RETURN(const auto extents, GetExtents(id, blocks, most));
  proto::ExtentPage page;
  page.set_begin(blocks.begin);
  page.set_end(extents.size() < most
                   ? blocks.end
                   : std::min(blocks.end, extents.back().file.end));
  for (model::Extent rest : extents) {
    // A part ends wherever borrowed blocks begin or end.
    while (!rest.file.empty()) {
      const Range next = borrowed_.Next(rest.volume_block);
      const bool borrowed = next.Contains(rest.volume_block);
      const uint64_t edge = next.empty() ? UINT64_MAX
                            : borrowed   ? next.end
                                         : next.begin;
      const uint64_t length =
          std::min(rest.file.length(), edge - rest.volume_block);
      *page.add_extents() =
          model::ToProto({{rest.file.begin, rest.file.begin + length},
                          rest.volume_block,
                          rest.unwritten,
                          borrowed});
      rest.file.begin += length;
      rest.volume_block += length;
    }
  }
  return page;
}

StatusOr<proto::FilePage> Records::ListFiles(InodeId begin, int most) {
  proto::FilePage page;
  RETURN_IF_ERROR(Scan(
      Key(Table::kInode),
      [&](const ParsedKey& key, std::string_view value) -> StatusOr<bool> {
        if (most-- == 0) {
          page.set_next(key.id);
          return false;
        }
        auto inode = DecodeInode(value);
        if (!inode) return Damaged("inode", key.id);
        if (!model::IsRegular(*inode)) return true;
        proto::FilePage::File& file = *page.add_files();
        file.set_inode(key.id);
        *file.mutable_record() = *std::move(inode);
        return true;
      },
      Key(Table::kInode, begin)));
  return page;
}

StatusOr<std::vector<proto::Xattr>> Records::GetXattrs(InodeId id) {
  std::vector<proto::Xattr> xattrs;
  RETURN_IF_ERROR(Scan(Key(Table::kXattr, id),
                       [&](const ParsedKey& key, std::string_view value) {
                         proto::Xattr& xattr = xattrs.emplace_back();
                         xattr.set_name(std::string(key.name));
                         xattr.set_value(std::string(value));
                         return true;
                       }));
  return xattrs;
}

StatusOr<bool> Records::Contains(InodeId outer, InodeId inner) {
  absl::flat_hash_set<InodeId> seen;
  while (inner != outer) {
    if (inner == model::kRootInode) return false;
    if (!seen.insert(inner).second) return Damaged("a loop at inode", inner);
    ASSIGN_OR_RETURN(const proto::Inode directory, GetInode(inner));
    if (directory.links() == 0) return false;
    inner = directory.parent();
  }
  return true;
}

StatusOr<std::optional<std::string>> Records::Get(const std::string& key) {
  auto value = store_.Get(key);
  if (!value.ok()) on_store_error_(value.status());
  return value;
}

Status Records::Scan(const std::string& prefix, Visitor visit,
                     const std::string& begin) {
  StatusOr<bool> go_on = true;
  Status scanned =
      store_.Scan(begin.empty() ? prefix : begin, KeyAfter(prefix),
                  [&](std::string_view key, std::string_view value) {
                    const std::optional<ParsedKey> parsed = ParseKey(key);
                    go_on = parsed ? visit(*parsed, value)
                                   : Damaged("a key of length", key.size());
                    return go_on.value_or(false);
                  });
  if (scanned.ok()) return go_on.status();
  on_store_error_(scanned);
  return scanned;
}

}  // namespace covey::mds
