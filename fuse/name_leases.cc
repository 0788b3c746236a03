#include "fuse/name_leases.h"

#include "mdc/directory_cache.h"

namespace covey::fuse {
namespace {

constexpr Duration kLease = 1s;
// The kernel starts a lease when the caller wakes, not when we reply.
constexpr Duration kMargin = 100ms;
// Nothing is leased in a directory until others have left it alone this long.
constexpr Duration kQuiet = 2s;
constexpr size_t kMostNamesReported = 512;

}  // namespace

Duration NameLeases::Grant(InodeId directory, const std::string& name) {
  const Instant now = clock_.Now();
  if (now < directories_[directory].contended_until) return 0s;
  Extend(directory, name, now + kLease + kMargin);
  return kLease;
}

void NameLeases::OnRenamed(const proto::Rename& rename) {
  const Instant expiry =
      std::max(ExpiryOf(rename.from_directory(), rename.from_name()),
               ExpiryOf(rename.to_directory(), rename.to_name()));
  Extend(rename.from_directory(), rename.from_name(), expiry);
  Extend(rename.to_directory(), rename.to_name(), expiry);
}

std::optional<proto::NameLeases> NameLeases::Report(InodeId directory) {
  const auto it = directories_.find(directory);
  if (it == directories_.end()) return std::nullopt;
  Directory& state = it->second;
  const Instant now = clock_.Now();
  if (now < state.contended_until) state.contended_until = now + kQuiet;
  if (state.last_expiry <= now) return std::nullopt;

  proto::NameLeases report;
  report.set_remaining_ms(
      std::chrono::ceil<std::chrono::milliseconds>(state.last_expiry - now)
          .count());
  if (state.expiries.size() > kMostNamesReported) return report;
  for (const auto& [name, expiry] : state.expiries) {
    if (expiry > now) report.add_name_hashes(mdc::HashName(name));
  }
  return report.name_hashes().empty() ? std::nullopt : std::optional(report);
}

void NameLeases::Describe(proto::ClientManifest& manifest) {
  for (const auto& [id, state] : directories_) {
    if (auto names = Report(id)) {
      proto::ClientManifest::Leases& leases = *manifest.add_leases();
      leases.set_directory(id);
      *leases.mutable_names() = *std::move(names);
    }
  }
}

Task<> NameLeases::Revoke(proto::Names names) {
  const InodeId directory = names.directory();
  for (const std::string& name : names.names()) {
    const Instant expiry = ExpiryOf(directory, name);
    if (expiry <= clock_.Now()) continue;
    directories_[directory].contended_until = clock_.Now() + kQuiet;
    co_await kernel_.InvalidateName(directory, name);
    if (expiry <= clock_.Now()) kernel_.CountTimeout();
    if (ExpiryOf(directory, name) == expiry) {
      directories_[directory].expiries.erase(name);
    }
  }
}

Instant NameLeases::ExpiryOf(InodeId directory, const std::string& name) const {
  const auto state = directories_.find(directory);
  if (state == directories_.end()) return {};
  const auto it = state->second.expiries.find(name);
  return it == state->second.expiries.end() ? Instant() : it->second;
}

void NameLeases::Extend(InodeId directory, const std::string& name,
                        Instant expiry) {
  Directory& state = directories_[directory];
  state.expiries[name] = expiry;
  state.last_expiry = std::max(state.last_expiry, expiry);
  if (!timer_.pending()) timer_.Start(kLease, [this] { Prune(); });
}

void NameLeases::Prune() {
  const Instant now = clock_.Now();
  absl::erase_if(directories_, [&](const auto& entry) {
    return std::max(entry.second.last_expiry, entry.second.contended_until) <=
           now;
  });
  for (auto& [id, state] : directories_) {
    absl::erase_if(state.expiries,
                   [&](const auto& entry) { return entry.second <= now; });
  }
  if (!directories_.empty()) timer_.Start(kLease, [this] { Prune(); });
}

}  // namespace covey::fuse
