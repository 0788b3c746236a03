#include "mdc/directory_cache.h"

#include <algorithm>

namespace covey::mdc {
namespace {

absl::string_view Key(std::string_view name) {
  return {name.data(), name.size()};
}

}  // namespace

std::optional<model::Entry> DirectoryCache::Find(std::string_view name) const {
  if (const auto it = names_.find(Key(name)); it != names_.end()) {
    return it->second;
  }
  const bool absent =
      complete() || (hashes_ && !hashes_->contains(HashName(name)));
  return absent ? std::optional(model::Entry()) : std::nullopt;
}

std::vector<NamedEntry> DirectoryCache::List(uint64_t begin, size_t most,
                                             uint64_t& next) const {
  std::vector<NamedEntry> entries;
  const Range known = listed_.Next(begin);
  next = known.Contains(begin) ? known.end : begin;
  for (auto it = cookies_.lower_bound(begin);
       it != cookies_.end() && it->first < next; ++it) {
    if (entries.size() == most) {
      next = it->first;
      break;
    }
    entries.push_back({*it->second, names_.at(*it->second)});
  }
  return entries;
}

void DirectoryCache::ForEach(
    absl::FunctionRef<void(const std::string& name, model::InodeId id)> visit)
    const {
  for (const auto& [cookie, name] : cookies_)
    visit(*name, names_.at(*name).inode);
}

void DirectoryCache::Set(std::string_view name, const model::Entry& entry) {
  const auto [it, is_new] = names_.try_emplace(Key(name));
  if (is_new) bytes_ += CostOf(name);
  if (it->second.inode != 0) cookies_.erase(it->second.cookie);
  it->second = entry;
  if (entry.inode != 0) {
    cookies_[entry.cookie] = &it->first;
    if (hashes_) hashes_->insert(HashName(name));
  } else if (complete()) {
    names_.erase(it);
    bytes_ -= CostOf(name);
  }
}

void DirectoryCache::Learn(std::string_view name, const model::Entry& entry) {
  if (!Find(name)) Set(name, entry);
}

void DirectoryCache::Learn(const proto::EntryPage& page) {
  for (const proto::Entry& entry : page.entries()) {
    Learn(entry.name(), model::FromProto(entry));
  }
  // No entry has a cookie below the first.
  listed_.Add(
      {page.begin() <= model::kFirstCookie ? 0 : page.begin(), page.end()});
}

void DirectoryCache::Clear() { *this = DirectoryCache(); }

void DirectoryCache::Shrink() {
  auto hashes = std::move(hashes_);
  if (complete()) {
    hashes.emplace();
    for (const auto& [cookie, name] : cookies_) hashes->insert(HashName(*name));
  }
  Clear();
  hashes_ = std::move(hashes);
}

uint64_t DirectoryCache::bytes() const {
  return bytes_ + (hashes_ ? hashes_->capacity() * (sizeof(uint32_t) + 1) : 0);
}

uint64_t DirectoryCache::CostOf(std::string_view name) {
  constexpr uint64_t kEntryBytes = 128;
  return kEntryBytes + name.size();
}

void ForeignLeases::Reset(const proto::Grant& grant, Instant now) {
  *this = ForeignLeases();
  for (const proto::NameLeases& leases : grant.leases()) {
    expiry_ = std::max(expiry_,
                       now + std::chrono::milliseconds(leases.remaining_ms()));
    all_ = all_ || leases.name_hashes().empty();
    hashes_.insert(hashes_.end(), leases.name_hashes().begin(),
                   leases.name_hashes().end());
  }
  std::ranges::sort(hashes_);
}

bool ForeignLeases::MayCover(std::string_view name, Instant now) const {
  return now < expiry_ &&
         (all_ || std::ranges::binary_search(hashes_, HashName(name)));
}

uint32_t HashName(std::string_view name) {
  uint32_t hash = 2166136261;  // FNV-1a
  for (const char byte : name) {
    hash = (hash ^ static_cast<unsigned char>(byte)) * 16777619;
  }
  return hash;
}

}  // namespace covey::mdc
