// The filesystem's records as they are in the store.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/any_invocable.h"
#include "absl/functional/function_ref.h"
#include "mds/keys.h"
#include "mds/store/store.h"
#include "model/damage.h"
#include "model/extent.h"
#include "model/view.h"
#include "proto/session.pb.h"

namespace covey::mds {

using model::Damaged;

using model::InodeId;

// Unlike the decoders below it accepts wild fields, so that fsck can mend them.
template <typename Message>
std::optional<Message> Decode(std::string_view value) {
  Message message;
  if (!message.ParseFromArray(value.data(), static_cast<int>(value.size()))) {
    return std::nullopt;
  }
  return message;
}

// Each gives none for bytes that no sound filesystem holds.
std::optional<proto::Inode> DecodeInode(std::string_view value);
// From either the table of names or that of listings.
std::optional<proto::Entry> DecodeEntry(const ParsedKey& key,
                                        std::string_view value);
std::optional<model::Extent> DecodeExtent(const ParsedKey& key,
                                          std::string_view value);
// From the table of free space, of grants or of borrowed blocks.
std::optional<Range> DecodeRun(const ParsedKey& key, std::string_view value);

void PutEntry(Batch& batch, InodeId directory, std::string_view name,
              const model::Entry& entry);
void DeleteEntry(Batch& batch, InodeId directory, std::string_view name,
                 uint64_t cookie);
void PutExtent(Batch& batch, InodeId inode, const model::Extent& extent);
void DeleteExtent(Batch& batch, InodeId inode, const model::Extent& extent);
// The key is `prefix` and the run's end.
void PutRun(Batch& batch, std::string prefix, Range run);
void DeleteRun(Batch& batch, std::string prefix, Range run);

// Reads records. A damaged one fails only the call that met it.
class Records {
 public:
  // Returns whether to go on, or an error.
  using Visitor = absl::FunctionRef<StatusOr<bool>(const ParsedKey& key,
                                                   std::string_view value)>;

  // `on_store_error` hears of each error of the store itself.
  Records(Store& store, absl::AnyInvocable<void(const Status&)> on_store_error)
      : store_(store), on_store_error_(std::move(on_store_error)) {}

  // Comes first: it tells what an extent may cover.
  StatusOr<proto::Superblock> GetSuperblock();
  // From now on, an extent that overlaps `free` counts as damaged. The store
  // lives in such blocks, so nobody must be sent to read or write there.
  void Guard(const RangeSet& free) { free_ = &free; }
  // All of a table of runs.
  StatusOr<RangeSet> GetRuns(Table table);
  // The blocks that a rollback of the adoption needs. Pages of extents mark
  // them, once LoadBorrowed has been called.
  Status LoadBorrowed();
  const RangeSet& borrowed() const { return borrowed_; }
  // ESTALE if there is none.
  StatusOr<proto::Inode> GetInode(InodeId id);
  StatusOr<std::optional<proto::Entry>> GetEntry(InodeId directory,
                                                 std::string_view name);
  StatusOr<proto::EntryPage> ListEntries(InodeId directory, uint64_t begin,
                                         int most);
  // The first `most` that overlap `blocks`.
  StatusOr<std::vector<model::Extent>> GetExtents(InodeId id, Range blocks,
                                                  size_t most);
  StatusOr<proto::ExtentPage> ListExtents(InodeId id, Range blocks,
                                          size_t most);
  StatusOr<std::vector<proto::Xattr>> GetXattrs(InodeId id);
  // Looks at `most` inodes, from `begin` on.
  StatusOr<proto::FilePage> ListFiles(InodeId begin, int most);
  // Whether directory `inner` is `outer` or lies below it.
  StatusOr<bool> Contains(InodeId outer, InodeId inner);

  StatusOr<std::optional<std::string>> Get(const std::string& key);
  // Visits the keys that start with `prefix`, from `begin` on if it is given.
  Status Scan(const std::string& prefix, Visitor visit,
              const std::string& begin = {});

 private:
  Store& store_;
  absl::AnyInvocable<void(const Status&)> on_store_error_;
  uint64_t volume_blocks_ = 0;
  const RangeSet* free_ = nullptr;
  RangeSet borrowed_;
};

}  // namespace covey::mds
