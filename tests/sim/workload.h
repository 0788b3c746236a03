#pragma once

#include <functional>
#include <list>
#include <string>
#include <vector>

#include "tests/sim/plain_filesystem.h"
#include "tests/sim/test_mount.h"

namespace covey::testing {

// Random calls from many programs at once, each checked against a
// PlainFilesystem. A change takes effect there as it returns. Any other result
// must be right for some moment while its call was under way.
class Workload {
 public:
  explicit Workload(Runtime runtime) : runtime_(runtime), history_(1) {}

  // One program.
  Task<> Run(TestMount& mount, int calls);
  // Another kind, which with its like mostly fills the holes of one file.
  Task<> Fill(TestMount& mount, int calls);
  // Compares everything. Requires: no program is running.
  Task<Done> Compare(TestMount& mount);

  const std::vector<std::string>& failures() const { return failures_; }

 private:
  using Plain = PlainFilesystem;
  using Change = std::function<int(Plain&)>;

  // Direct writes are not atomic, so nothing is known of their bytes meanwhile.
  struct Flux {
    InodeId id;
    Range bytes;
    size_t ended = SIZE_MAX;  // A moment.
  };

  Task<> ChangeNames(TestMount& mount);
  Task<> ChangeAttributes(TestMount& mount);
  Task<> UseFile(TestMount& mount);
  Task<> ChangeData(TestMount& mount, InodeId id);
  Task<> Truncate(TestMount& mount, InodeId id, uint64_t size_bytes);
  Task<> WriteDirect(TestMount& mount, InodeId id, Range bytes);
  Task<> CheckNames(TestMount& mount, InodeId directory);
  Task<> CheckAttributes(TestMount& mount, InodeId id);
  Task<> CheckData(TestMount& mount, InodeId id, Range bytes);

  size_t now() const { return history_.size() - 1; }
  // ESTALE is right for a call on any of `ids` that has no name.
  void Conclude(const std::string& call, size_t start, const Status& status,
                const std::vector<InodeId>& ids, const Change& change);
  void Expect(const std::string& call, size_t start, const Status& status,
              const std::vector<InodeId>& ids,
              const std::function<bool(const Plain&)>& is_right);
  RangeSet FluxSince(size_t start, InodeId id) const;

  uint64_t Below(uint64_t bound) const { return runtime_.random.Below(bound); }
  // 0 if there is none.
  InodeId Pick(bool directory) const;
  InodeId PickAny() const;
  std::string PickName() const;
  Range PickBytes(uint64_t unit) const;
  std::string MakeData(uint64_t length) const;

  const Runtime runtime_;
  std::vector<Plain> history_;
  std::list<Flux> flux_;
  std::vector<std::string> failures_;
};

}  // namespace covey::testing
