#pragma once

#include <span>

#include "mdc/cached_inode.h"
#include "model/view.h"

namespace covey::mdc {

// Some cached inodes, as an operation sees them. Aborts if it asks for anything
// that is not loaded.
class CacheView final : public model::View {
 public:
  explicit CacheView(std::span<CachedInode* const> inodes) : inodes_(inodes) {}

  StatusOr<proto::Inode*> GetInode(InodeId id) override {
    return &Find(id).record;
  }
  StatusOr<proto::Inode*> AddInode(InodeId id) override {
    Find(id).xattrs.emplace();
    return GetInode(id);
  }
  // The server sees to both of these.
  void AddOrphan(InodeId /*id*/) override {}
  Status ReturnSpace(const RangeSet& /*blocks*/) override { return OkStatus(); }

  StatusOr<std::optional<model::Entry>> GetEntry(
      InodeId directory, std::string_view name) override {
    const model::Entry entry =
        Find(directory).directory().names.Find(name).value();
    return entry.inode == 0 ? std::nullopt : std::optional(entry);
  }
  void PutEntry(InodeId directory, std::string_view name,
                const model::Entry& entry) override {
    Find(directory).directory().names.Set(name, entry);
  }
  void DeleteEntry(InodeId directory, std::string_view name,
                   uint64_t /*cookie*/) override {
    PutEntry(directory, name, {});
  }
  // That takes a call, so Names::Rename has ruled it out beforehand.
  StatusOr<bool> Contains(InodeId /*outer*/, InodeId /*inner*/) override {
    return false;
  }

  StatusOr<std::optional<std::string>> GetXattr(
      InodeId id, std::string_view name) override {
    return Find(id).FindXattr(name);
  }
  void PutXattr(InodeId id, std::string_view name,
                std::optional<std::string> value) override {
    auto& xattrs = Find(id).xattrs.value();
    if (value) {
      xattrs[std::string(name)] = *std::move(value);
    } else {
      xattrs.erase(std::string(name));
    }
  }

  StatusOr<std::vector<model::Extent>> GetExtents(InodeId id,
                                                  Range blocks) override {
    const ExtentMap& extents = Find(id).file().extents;
    COVEY_CHECK(
        extents.FirstUnknown({blocks.begin + 1, blocks.end - 1}).empty());
    return extents.Overlapping(blocks);
  }
  Status SpliceExtents(InodeId id, const model::Splice& splice) override {
    Find(id).file().extents.Apply(splice);
    return OkStatus();
  }

 private:
  CachedInode& Find(InodeId id) const {
    const auto it = std::ranges::find(inodes_, id, &CachedInode::id);
    COVEY_CHECK(it != inodes_.end());
    return **it;
  }

  std::span<CachedInode* const> inodes_;
};

}  // namespace covey::mdc
