#include "tests/cells/target.h"

#include <algorithm>

namespace covey::testing {
namespace {

Status Conflict() {
  return PosixError(disk::kReservationConflict, "reservation conflict");
}

}  // namespace

void Platter::Read(uint64_t offset_bytes, const Buffer& into) const {
  for (size_t at = 0; at < into.size(); at += kBlockBytes) {
    const auto it = blocks_.find((offset_bytes + at) / kBlockBytes);
    if (it == blocks_.end() || it->second.empty()) {
      std::fill_n(into.data() + at, kBlockBytes, '\0');
    } else {
      it->second.copy(into.data() + at, kBlockBytes);
    }
  }
}

void Platter::Write(uint64_t offset_bytes, const std::vector<Buffer>& parts) {
  uint64_t block = offset_bytes / kBlockBytes;
  for (const Buffer& part : parts) {
    for (size_t at = 0; at < part.size(); at += kBlockBytes, block++) {
      older_[block].push_back(std::exchange(
          blocks_[block], std::string(part.data() + at, kBlockBytes)));
    }
  }
}

void Platter::LoseCache(Random& random) {
  for (auto& [block, versions] : std::exchange(older_, {})) {
    const size_t kept = random.Below(versions.size() + 1);
    if (kept < versions.size()) blocks_[block] = std::move(versions[kept]);
  }
}

Target::Target(Timeline& timeline, std::string name, DiskKind kind,
               PlantedBug bug)
    : timeline_(timeline),
      name_(std::move(name)),
      kind_(kind),
      bug_(bug),
      most_latency_(20us * (1 << timeline.Below(7))) {}

Target::Initiator Target::LogIn() {
  logins_.insert(++last_login_);
  return last_login_;
}

bool Target::IsLoggedIn(Initiator initiator) const {
  return kind_ != DiskKind::kIscsi || logins_.contains(initiator);
}

disk::Reservations::State Target::ReadKeys() const {
  disk::Reservations::State state;
  for (const auto& [initiator, key] : keys_) state.keys.push_back(key);
  if (holder_) state.holder = keys_.at(*holder_);
  state.registrants_only = holder_.has_value();
  return state;
}

Status Target::Register(Initiator initiator, uint64_t key) {
  keys_[initiator] = key;
  return OkStatus();
}

Status Target::Unregister(Initiator initiator, uint64_t key) {
  if (!HasKey(initiator, key)) return Conflict();
  keys_.erase(initiator);
  if (holder_ == initiator) holder_.reset();
  return OkStatus();
}

Status Target::Reserve(Initiator initiator, uint64_t key) {
  if (!HasKey(initiator, key) || holder_.value_or(initiator) != initiator) {
    return Conflict();
  }
  holder_ = initiator;
  return OkStatus();
}

Status Target::Preempt(Initiator initiator, uint64_t key, uint64_t victim) {
  if (!HasKey(initiator, key)) return Conflict();
  std::erase_if(keys_, [&](const auto& entry) {
    return entry.first != initiator && entry.second == victim;
  });
  if (holder_ && !keys_.contains(*holder_)) holder_ = initiator;
  return OkStatus();
}

Status Target::CheckMayWrite(Initiator initiator) const {
  return holder_ && !keys_.contains(initiator) ? Conflict() : OkStatus();
}

void Target::Queue(const Process& writer, Duration delay, Callback land) {
  queue_[++last_write_] = {&writer, timeline_.now() + delay};
  timeline_.After(
      delay, [this, write = last_write_, land = std::move(land)]() mutable {
        if (queue_.erase(write) > 0) land();
      });
}

Duration Target::TimeToDrain() const {
  Duration last = timeline_.now();
  for (const auto& [write, queued] : queue_) last = std::max(last, queued.due);
  return bug_ == PlantedBug::kHastyDrain ? 0s : last - timeline_.now();
}

bool Target::HasQueued(const Process& writer) const {
  return std::ranges::any_of(queue_, [&](const auto& entry) {
    return entry.second.writer == &writer;
  });
}

void Target::Discard(const Process& writer) {
  std::erase_if(queue_, [&](const auto& entry) {
    return entry.second.writer == &writer;
  });
}

void Target::Restart() {
  logins_.clear();
  keys_.clear();
  holder_.reset();
  queue_.clear();
  platter_.LoseCache(timeline_);
}

bool Target::HasKey(Initiator initiator, uint64_t key) const {
  const auto it = keys_.find(initiator);
  return it != keys_.end() && it->second == key;
}

}  // namespace covey::testing
