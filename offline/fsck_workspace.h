#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "base/status.h"
#include "mds/keys.h"
#include "mds/store/store.h"
#include "offline/fsck.h"

namespace covey::offline::fsck {

// The store as the passes of a check see it. They always mend what they find,
// so that each can rely on those before it. Unless this is a repair, the mends
// are only kept here, in front of the store.
class Workspace {
 public:
  struct Record {
    const std::string& key;
    const std::string& value;
  };
  // It may change any record but those after this one in the range.
  using Visitor = absl::FunctionRef<Status(Record record)>;
  using TableVisitor =
      absl::FunctionRef<Status(const mds::ParsedKey& key, Record record)>;

  Workspace(mds::Store& store, bool repair) : store_(store), repair_(repair) {}

  StatusOr<std::optional<std::string>> Get(const std::string& key);
  Status ForAll(Visitor visit);
  // Skips keys that cannot be parsed.
  Status ForEach(mds::Table table, TableVisitor visit);

  // Notes a problem, and makes the change that mends it, atomically.
  Status Mend(std::string_view kind, std::string_view sentence,
              const mds::Batch& change);
  // The same, where the mend is to delete a record or to write one.
  Status Drop(std::string_view kind, std::string_view sentence,
              const std::string& key);
  Status Rewrite(std::string_view kind, std::string_view sentence,
                 std::string key, std::string value);
  // The two halves of Mend.
  void Report(std::string_view kind, std::string_view sentence);
  Status Apply(const mds::Batch& change);

  std::vector<FsckProblem>& problems() { return problems_; }

 private:
  Status ForRange(std::string begin, const std::string& end, Visitor visit);

  mds::Store& store_;
  const bool repair_;
  std::map<std::string, std::optional<std::string>> unapplied_;
  std::vector<FsckProblem> problems_;
};

}  // namespace covey::offline::fsck
