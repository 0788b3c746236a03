#include "offline/fsck_workspace.h"

#include <utility>

#include "base/buffer.h"
#include "base/log.h"

namespace covey::offline::fsck {
namespace {

// A store cannot be changed during a scan, so records are copied out this many
// at a time: enough for reading ahead to pay.
constexpr size_t kChunkRecords = 16384;
constexpr size_t kChunkBytes = 4 * kMiB;

}  // namespace

StatusOr<std::optional<std::string>> Workspace::Get(const std::string& key) {
  const auto changed = unapplied_.find(key);
  if (changed != unapplied_.end()) return changed->second;
  return store_.Get(key);
}

Status Workspace::ForAll(Visitor visit) {
  return ForRange("", std::string(64 * kKiB, '\xff'), visit);
}

Status Workspace::ForEach(mds::Table table, TableVisitor visit) {
  const std::string prefix = mds::Key(table);
  return ForRange(prefix, mds::KeyAfter(prefix), [&](Record record) {
    const std::optional<mds::ParsedKey> key = mds::ParseKey(record.key);
    return key ? visit(*key, record) : OkStatus();
  });
}

Status Workspace::ForRange(std::string begin, const std::string& end,
                           Visitor visit) {
  while (begin < end) {
    std::map<std::string, std::optional<std::string>> chunk;
    size_t bytes = 0;
    bool full = false;
    RETURN_IF_ERROR(store_.Scan(
        begin, end, [&](std::string_view key, std::string_view value) {
          chunk.emplace_hint(chunk.end(), key, value);
          bytes += value.size();
          full = chunk.size() == kChunkRecords || bytes >= kChunkBytes;
          return !full;
        }));
    std::string next = full ? chunk.rbegin()->first + '\0' : end;
    for (auto changed = unapplied_.lower_bound(begin);
         changed != unapplied_.end() && changed->first < next; ++changed) {
      chunk[changed->first] = changed->second;
    }
    for (const auto& [key, value] : chunk) {
      if (value) RETURN_IF_ERROR(visit({key, *value}));
    }
    begin = std::move(next);
  }
  return OkStatus();
}

Status Workspace::Mend(std::string_view kind, std::string_view sentence,
                       const mds::Batch& change) {
  Report(kind, sentence);
  return Apply(change);
}

Status Workspace::Drop(std::string_view kind, std::string_view sentence,
                       const std::string& key) {
  mds::Batch change;
  change.Delete(key);
  return Mend(kind, sentence, change);
}

Status Workspace::Rewrite(std::string_view kind, std::string_view sentence,
                          std::string key, std::string value) {
  mds::Batch change;
  change.Put(std::move(key), std::move(value));
  return Mend(kind, sentence, change);
}

void Workspace::Report(std::string_view kind, std::string_view sentence) {
  problems_.push_back({std::string(kind), Printable(sentence)});
}

Status Workspace::Apply(const mds::Batch& change) {
  if (repair_) return store_.Apply(change);
  for (const auto& [key, value] : change.changes()) unapplied_[key] = value;
  return OkStatus();
}

}  // namespace covey::offline::fsck
