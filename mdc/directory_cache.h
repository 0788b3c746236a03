#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/btree_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/container/node_hash_map.h"
#include "absl/functional/function_ref.h"
#include "base/range_set.h"
#include "base/runtime.h"
#include "model/view.h"
#include "proto/session.pb.h"

namespace covey::mdc {

struct NamedEntry {
  std::string name;
  model::Entry entry;
};

// What a client knows of one directory's names, present and absent.
class DirectoryCache {
 public:
  // None if it is not known. An absent name has inode 0.
  std::optional<model::Entry> Find(std::string_view name) const;
  // Up to `most` entries from cookie `begin` on. Sets `next` to where the
  // listing goes on, which is `begin` if that part is not known.
  std::vector<NamedEntry> List(uint64_t begin, size_t most,
                               uint64_t& next) const;

  void ForEach(
      absl::FunctionRef<void(const std::string& name, model::InodeId id)> visit)
      const;

  // A change made here.
  void Set(std::string_view name, const model::Entry& entry);
  // What the server says, which never overrides what is known.
  void Learn(std::string_view name, const model::Entry& entry);
  void Learn(const proto::EntryPage& page);
  void LearnEmpty() { listed_.Add(kEverything); }
  void Clear();
  // Forgets the names. If it knew them all, it can still tell most absent ones,
  // so creating in a huge directory takes no call.
  void Shrink();

  uint64_t bytes() const;

 private:
  bool complete() const { return listed_.Contains(kEverything); }
  static uint64_t CostOf(std::string_view name);

  absl::node_hash_map<std::string, model::Entry> names_;
  absl::btree_map<uint64_t, const std::string*> cookies_;
  RangeSet listed_;  // Every entry with a cookie in here is known.
  uint64_t bytes_ = 0;
  // Has the hash of every name that is present, and perhaps more.
  std::optional<absl::flat_hash_set<uint32_t>> hashes_;
};

// Which names in a directory other clients' kernels may still be using.
class ForeignLeases {
 public:
  void Reset(const proto::Grant& grant, Instant now);
  bool MayCover(std::string_view name, Instant now) const;

 private:
  Instant expiry_;
  bool all_ = false;
  std::vector<uint32_t> hashes_;  // Sorted.
};

// The same on every node and in every release.
uint32_t HashName(std::string_view name);

}  // namespace covey::mdc
