#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/status.h"
#include "model/extent.h"
#include "model/limits.h"
#include "proto/metadata.pb.h"
#include "proto/operations.pb.h"

namespace covey::model {

// What a name stands for.
struct Entry {
  InodeId inode = 0;
  uint64_t cookie = 0;
  uint32_t type = 0;

  bool operator==(const Entry&) const = default;
};

inline Entry FromProto(const proto::Entry& entry) {
  return {
      .inode = entry.inode(), .cookie = entry.cookie(), .type = entry.type()};
}

// The metadata that an operation works on: the server's store, or a client's
// cache. An operation reads all that it needs before it writes.
class View {
 public:
  virtual ~View() = default;

  // The record is changed in place, and stays valid as long as the view.
  virtual StatusOr<proto::Inode*> GetInode(InodeId id) = 0;
  // Gives an empty record.
  virtual StatusOr<proto::Inode*> AddInode(InodeId id) = 0;
  // The inode has lost its last link.
  virtual void AddOrphan(InodeId id) = 0;

  virtual StatusOr<std::optional<Entry>> GetEntry(InodeId directory,
                                                  std::string_view name) = 0;
  // Replacing an entry must keep its cookie.
  virtual void PutEntry(InodeId directory, std::string_view name,
                        const Entry& entry) = 0;
  virtual void DeleteEntry(InodeId directory, std::string_view name,
                           uint64_t cookie) = 0;
  // Whether directory `inner` is `outer` or lies below it.
  virtual StatusOr<bool> Contains(InodeId outer, InodeId inner) = 0;

  virtual StatusOr<std::optional<std::string>> GetXattr(
      InodeId id, std::string_view name) = 0;
  // None deletes it.
  virtual void PutXattr(InodeId id, std::string_view name,
                        std::optional<std::string> value) = 0;

  // The extents that overlap `blocks`, whole and in order. A view may leave out
  // one that overlaps only the first or last block.
  virtual StatusOr<std::vector<Extent>> GetExtents(InodeId id,
                                                   Range blocks) = 0;
  virtual Status SpliceExtents(InodeId id, const Splice& splice) = 0;
  virtual Status ReturnSpace(const RangeSet& blocks) = 0;
};

// Carries out `operation` by the rules of POSIX, or changes nothing and gives
// the errno that those name. The kernel has checked permissions.
Status Apply(const proto::Operation& operation, View& view);

}  // namespace covey::model
