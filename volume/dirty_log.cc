#include "volume/dirty_log.h"

namespace covey::volume {
namespace {

constexpr uint64_t kRegionsPerVolume = 256;
constexpr uint64_t kLargestRegionBytes = 64 * kMiB;
constexpr uint64_t kMostBehind = 16;
constexpr uint64_t kAheadForEachBehind = 6;
constexpr uint64_t kMostBytesAhead = 1024 * kMiB;
// For all volumes together. A slot has room for that many of the longest.
constexpr size_t kMostRuns = 200;
constexpr int kQuietToForget = 2;

// If there are over `most` runs, the closest are joined.
Dirty Describe(uint32_t volume_id, uint64_t admitted, RangeSet bytes,
               size_t most) {
  std::vector<Range> gaps = bytes.Gaps({bytes.Next(0).begin, UINT64_MAX});
  std::ranges::sort(
      gaps, {}, [](Range gap) { return std::pair(gap.length(), gap.begin); });
  for (size_t i = 0; bytes.pieces() > most; i++) bytes.Add(gaps[i]);
  Dirty dirty;
  dirty.set_volume_id(volume_id);
  dirty.set_admitted(admitted);
  for (const Range run : bytes.ranges()) {
    dirty.add_runs_mib(run.begin / kMiB);
    dirty.add_runs_mib(run.length() / kMiB);
  }
  return dirty;
}

}  // namespace

RangeSet BytesOf(const Dirty& dirty) {
  RangeSet bytes;
  if (dirty.volume_id() == 0) bytes.Add({0, RoundDown(INT64_MAX, kMiB)});
  for (int i = 0; i + 1 < dirty.runs_mib_size(); i += 2) {
    const uint64_t begin = dirty.runs_mib(i) * kMiB;
    bytes.Add({begin, begin + (dirty.runs_mib(i + 1) * kMiB)});
  }
  return bytes;
}

bool IsSettled(const Registry::Volume& volume, uint32_t slot,
               const Dirty& dirty) {
  return (dirty.volume_id() != 0 && dirty.volume_id() != volume.id()) ||
         !volume.mastered() ||
         (std::cmp_less(slot, volume.settled_size()) &&
          volume.settled(static_cast<int>(slot)) >= dirty.admitted());
}

DirtyLog::Mark::Mark(DirtyLog& log, uint32_t volume_id, uint64_t volume_bytes,
                     Range bytes)
    : log_(log), volume_id_(volume_id) {
  Marks& marks = log.volumes_[volume_id];
  if (marks.region_bytes == 0) {
    marks.region_bytes =
        std::clamp(RoundDown(volume_bytes / kRegionsPerVolume, kMiB), kMiB,
                   kLargestRegionBytes);
  }
  regions_ = {bytes.begin / marks.region_bytes,
              RoundUp(bytes.end, marks.region_bytes) / marks.region_bytes};
  if (log.Add(marks, regions_)) log.Post();
  for (uint64_t number = regions_.begin; number < regions_.end; number++) {
    Region& region = marks.regions.at(number);
    region.writers++;
    region.quiet = 0;
    needed_commit_ = std::max(needed_commit_, region.commit);
  }
  log.MarkAhead(marks, regions_.end - 1, volume_bytes);
}

DirtyLog::Mark::~Mark() {
  for (uint64_t number = regions_.begin; number < regions_.end && !kept_;
       number++) {
    log_.volumes_.at(volume_id_).regions.at(number).writers--;
  }
}

Task<Status> DirtyLog::Mark::MakeDurable() const {
  if (needed_commit_ <= log_.finished_) co_return OkStatus();
  co_return co_await log_.Commit(needed_commit_);
}

void DirtyLog::Inherit(const Registry& registry, uint32_t slot) {
  scope_.Cancel();
  volumes_.clear();
  inherited_.clear();
  for (const Registry::Volume& volume : registry.volumes()) {
    RangeSet bytes;
    uint64_t admitted = 0;
    for (const Dirty& dirty : slot_.record().dirty()) {
      if (IsSettled(volume, slot, dirty)) continue;
      bytes.AddAll(BytesOf(dirty));
      admitted = std::max(admitted, dirty.admitted());
    }
    if (bytes.empty()) continue;
    inherited_.push_back(
        Describe(volume.id(), admitted, std::move(bytes), kMostRuns));
  }
  Post();
}

void DirtyLog::ForgetSettled(const Registry& registry, uint32_t slot) {
  const auto settled = [&](const Dirty& dirty) {
    const Registry::Volume* volume =
        FindId(registry.volumes(), dirty.volume_id());
    return volume != nullptr && IsSettled(*volume, slot, dirty);
  };
  if (std::erase_if(inherited_, settled) > 0) Post();
}

bool DirtyLog::FindIdle(uint32_t volume_id, bool now) {
  bool any = false;
  for (auto& [number, region] : volumes_[volume_id].regions) {
    if (region.writers > 0) continue;
    region.quiet = now ? kQuietToForget : region.quiet + 1;
    any |= region.quiet >= kQuietToForget;
  }
  return any;
}

void DirtyLog::ForgetIdle(uint32_t volume_id) {
  std::erase_if(volumes_[volume_id].regions, [](const auto& entry) {
    return entry.second.quiet >= kQuietToForget;
  });
  Post();
}

bool DirtyLog::Add(Marks& marks, Range regions) {
  bool any = false;
  for (uint64_t number = regions.begin; number < regions.end; number++) {
    any |= marks.regions.try_emplace(number, Region{.commit = started_ + 1})
               .second;
  }
  return any;
}

// A stream gets regions in front of it for those that it has behind it, so that
// it does not have to wait for them, and the disks are seldom flushed.
void DirtyLog::MarkAhead(Marks& marks, uint64_t last, uint64_t volume_bytes) {
  uint64_t behind = 0;
  while (behind < kMostBehind && marks.regions.contains(last - behind - 1))
    behind++;
  const uint64_t ahead = std::min(kAheadForEachBehind * behind,
                                  kMostBytesAhead / marks.region_bytes);
  if (ahead == 0 || marks.regions.contains(last + 1 + (ahead / 4))) return;
  const uint64_t end =
      RoundUp(volume_bytes, marks.region_bytes) / marks.region_bytes;
  if (!Add(marks, {last + 1, std::min(last + 1 + ahead, end)})) return;
  Post();
  (void)Start(scope_, Commit(started_ + 1));
}

void DirtyLog::Post() {
  const size_t entries =
      std::max<size_t>(inherited_.size() + volumes_.size(), 1);
  const size_t most = std::max<size_t>(kMostRuns / entries, 1);
  std::vector<Dirty> all;
  all.reserve(entries);
  for (const Dirty& old : inherited_) {
    all.push_back(
        Describe(old.volume_id(), old.admitted(), BytesOf(old), most));
  }
  for (const auto& [id, marks] : volumes_) {
    RangeSet bytes;
    for (const auto& [number, region] : marks.regions) {
      bytes.Add(
          {number * marks.region_bytes, (number + 1) * marks.region_bytes});
    }
    if (bytes.empty()) continue;
    all.push_back(
        Describe(id, slot_.record().admitted(), std::move(bytes), most));
  }
  slot_.set_dirty(all);
}

Task<Status> DirtyLog::Commit(uint64_t wanted) {
  const SharedMutex::Lock lock(committing_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  if (wanted <= finished_) co_return OkStatus();
  const uint64_t number = ++started_;
  CO_RETURN_IF_ERROR(co_await slot_.Persist());
  finished_ = number;
  co_return OkStatus();
}

}  // namespace covey::volume
