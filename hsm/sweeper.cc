#include "hsm/sweeper.h"

#include "base/has.h"
#include "hsm/copy.h"

namespace covey::hsm {

namespace {

// A copy that cannot be read says nothing, and so stays longer.
void DropOlder(const std::filesystem::path& copy,
               std::set<uint32_t>& snapshots) {
  const StatusOr<CopyReader> reader = CopyReader::Open(copy, std::nullopt);
  if (!reader.ok()) return;
  for (const uint32_t older : reader->index().older_snapshots())
    snapshots.erase(older);
}

}  // namespace

Status Sweeper::List() {
  ASSIGN_OR_RETURN(const auto names, archive_.List());
  Learn(names);
  return OkStatus();
}

void Sweeper::Learn(const std::vector<std::string>& names) {
  for (const std::string& name : names) known_.try_emplace(name);
}

void Sweeper::Meet(const v1::File& file) {
  const StatusOr<proto::CopyRef> copy = ParseCookie(file.cookie());
  if (!copy.ok()) return;
  met_.insert(copy->name());
  if (!archive_.Owns(*copy)) inherited_.insert(copy->name());
}

void Sweeper::ForgetScan() {
  met_.clear();
  inherited_.clear();
}

StatusOr<std::set<std::string>> Sweeper::SettleClaims(bool has_snapshots) {
  ASSIGN_OR_RETURN(Archive::Claims claims, archive_.ReadClaims());
  if (has_snapshots) inherited_.insert(claims.own.begin(), claims.own.end());
  if (inherited_ != claims.own) RETURN_IF_ERROR(archive_.Claim(inherited_));
  return std::move(claims.others);
}

Status Sweeper::Sweep() {
  ASSIGN_OR_RETURN(const v1::Filesystem now, api_.Describe());
  ASSIGN_OR_RETURN(const auto claimed, SettleClaims(now.snapshots_size() > 0));
  for (auto it = known_.begin(); it != known_.end();) {
    const auto entry = it++;
    auto& [name, needed_by] = *entry;
    if (met_.contains(name) || claimed.contains(name)) continue;
    const proto::CopyRef copy = archive_.CopyNamed(name);
    if (!needed_by) {
      needed_by.emplace(now.snapshots().begin(), now.snapshots().end());
      if (!needed_by->empty()) DropOlder(archive_.PathOf(copy), *needed_by);
    }
    std::erase_if(*needed_by, [&](uint32_t number) {
      return !Has(now.snapshots(), number);
    });
    if (!needed_by->empty()) continue;
    RETURN_IF_ERROR(archive_.CheckPresent());
    RETURN_IF_ERROR(archive_.Remove(copy));
    known_.erase(entry);
  }
  return OkStatus();
}

}  // namespace covey::hsm
