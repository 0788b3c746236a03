#include "tests/support/memory_disk.h"

#include <algorithm>
#include <cerrno>
#include <random>

namespace covey::testing {

MemoryDisk::MemoryDisk(Runtime runtime, uint64_t size_bytes,
                       uint32_t sector_bytes)
    : runtime_(runtime), size_bytes_(size_bytes), sector_bytes_(sector_bytes) {
  COVEY_CHECK(sector_bytes == 512 || sector_bytes == 4096);
  COVEY_CHECK(size_bytes % sector_bytes == 0);
}

Future<Status> MemoryDisk::Read(uint64_t offset_bytes, Buffer into) {
  CheckRequest(offset_bytes, into);
  counters_.reads++;
  counters_.read_bytes += into.size();
  if (ShouldFail(Op::kRead, offset_bytes, into.size())) return Fail();
  return Schedule(
      OkStatus(), [=, this] { CopyOut(offset_bytes, into.span()); }, [] {});
}

Future<Status> MemoryDisk::Write(uint64_t offset_bytes,
                                 std::vector<Buffer> parts) {
  const auto write = std::make_shared<CachedWrite>();
  write->first_sector = offset_bytes / sector_bytes_;
  uint64_t length_bytes = 0;
  for (const Buffer& part : parts) {
    CheckRequest(offset_bytes + length_bytes, part);
    length_bytes += part.size();
    for (size_t at = 0; at < part.size(); at += sector_bytes_) {
      write->sectors.push_back(
          std::make_shared<std::string>(part.data() + at, sector_bytes_));
    }
  }
  const uint64_t number = ++counters_.writes;
  counters_.written_bytes += length_bytes;
  if (ShouldFail(Op::kWrite, offset_bytes, length_bytes)) return Fail();
  cache_[number] = write;
  return Schedule(
      OkStatus(),
      [this, write] {
        write->version = ++last_version_;
        Apply(*write, visible_);
      },
      [write] { write->completed = true; });
}

Future<Status> MemoryDisk::Flush() {
  counters_.flushes++;
  if (ShouldFail(Op::kFlush, 0, 0)) return Fail();
  std::vector<uint64_t> covered;
  if (!ignores_flushes_) {
    for (const auto& [id, write] : cache_) {
      if (write->completed) covered.push_back(id);
    }
  }
  return Schedule(
      OkStatus(),
      [this, covered = std::move(covered)] {
        for (const uint64_t id : covered) {
          const auto entry = cache_.extract(id);
          if (entry) Apply(*entry.mapped(), durable_);
        }
      },
      [] {});
}

std::unique_ptr<MemoryDisk> MemoryDisk::PowerCut(uint64_t seed) const {
  return PowerCut(seed, runtime_);
}

std::unique_ptr<MemoryDisk> MemoryDisk::PowerCut(uint64_t seed,
                                                 Runtime runtime) const {
  enum Fate : uint8_t { kDropped, kKept, kTorn, kFates };
  std::mt19937_64 random(seed);
  std::vector<const CachedWrite*> writes;
  writes.reserve(cache_.size());
  for (const auto& [id, write] : cache_) writes.push_back(write.get());
  std::ranges::shuffle(writes, random);

  auto after =
      std::make_unique<MemoryDisk>(runtime, size_bytes_, sector_bytes_);
  after->durable_ = durable_;
  after->last_version_ = last_version_;
  for (const CachedWrite* write : writes) {
    const uint64_t fate = random() % kFates;
    if (fate == kDropped) continue;
    for (size_t i = 0; i < write->sectors.size(); i++) {
      if (fate == kTorn && random() % 2 == 0) continue;
      Sector& sector = after->durable_[write->first_sector + i];
      // Nothing lands on top of a later write that was flushed.
      if (sector.version < write->version) sector.bytes = write->sectors[i];
    }
  }
  after->visible_ = after->durable_;
  return after;
}

std::string MemoryDisk::Peek(uint64_t offset_bytes,
                             uint64_t length_bytes) const {
  std::string bytes(length_bytes, '\0');
  CopyOut(offset_bytes, bytes);
  return bytes;
}

void MemoryDisk::Poke(uint64_t offset_bytes, std::string_view bytes) {
  COVEY_CHECK(offset_bytes + bytes.size() <= size_bytes_);
  while (!bytes.empty()) {
    const uint64_t skip = offset_bytes % sector_bytes_;
    const size_t count = std::min(bytes.size(), sector_bytes_ - skip);
    std::string sector = Peek(offset_bytes - skip, sector_bytes_);
    sector.replace(skip, count, bytes.substr(0, count));
    const uint64_t index = offset_bytes / sector_bytes_;
    durable_[index] = visible_[index] = {
        ++last_version_, std::make_shared<std::string>(std::move(sector))};
    offset_bytes += count;
    bytes.remove_prefix(count);
  }
}

void MemoryDisk::CheckRequest(uint64_t offset_bytes,
                              const Buffer& buffer) const {
  COVEY_CHECK(offset_bytes % sector_bytes_ == 0);
  COVEY_CHECK(buffer.size() % sector_bytes_ == 0);
  COVEY_CHECK(reinterpret_cast<uintptr_t>(buffer.data()) % sector_bytes_ == 0);
  COVEY_CHECK(offset_bytes <= size_bytes_ &&
              buffer.size() <= size_bytes_ - offset_bytes);
}

bool MemoryDisk::ShouldFail(Op op, uint64_t offset_bytes,
                            uint64_t length_bytes) {
  if (fault_ && fault_(op, offset_bytes, length_bytes)) return true;
  uint64_t& due = failures_due_[op];
  if (due == 0) return false;
  due--;
  return true;
}

Future<Status> MemoryDisk::Schedule(Status result, Callback effect,
                                    Callback completion) {
  Duration total{};
  Duration before{};
  if (most_latency_ > 0s) {
    total = Duration(runtime_.random.Below(most_latency_.count() + 1));
    before = Duration(runtime_.random.Below(total.count() + 1));
  }
  const Promise<Status> promise;
  Callback finish = [promise, result = std::move(result),
                     completion = std::move(completion)]() mutable {
    completion();
    promise.Set(std::move(result));
  };
  After(before, [this, rest = total - before, effect = std::move(effect),
                 finish = std::move(finish)]() mutable {
    effect();
    After(rest, std::move(finish));
  });
  return promise.future();
}

Future<Status> MemoryDisk::Fail() {
  return Schedule(PosixError(EIO, "injected disk error"), [] {}, [] {});
}

void MemoryDisk::After(Duration delay, Callback callback) {
  Callback guarded = [alive = std::weak_ptr(alive_),
                      callback = std::move(callback)]() mutable {
    if (!alive.expired()) callback();
  };
  if (delay > 0s) {
    runtime_.executor.PostAfter(delay, std::move(guarded));
  } else {
    runtime_.executor.Post(std::move(guarded));
  }
}

void MemoryDisk::CopyOut(uint64_t offset_bytes, std::span<char> into) const {
  while (!into.empty()) {
    const uint64_t skip = offset_bytes % sector_bytes_;
    const size_t count = std::min(into.size(), sector_bytes_ - skip);
    const auto it = visible_.find(offset_bytes / sector_bytes_);
    if (it == visible_.end()) {
      std::fill_n(into.data(), count, '\0');
    } else {
      it->second.bytes->copy(into.data(), count, skip);
    }
    offset_bytes += count;
    into = into.subspan(count);
  }
}

void MemoryDisk::Apply(const CachedWrite& write, Image& image) {
  for (size_t i = 0; i < write.sectors.size(); i++) {
    Sector& sector = image[write.first_sector + i];
    if (sector.version < write.version) {
      sector = {write.version, write.sectors[i]};
    }
  }
}

}  // namespace covey::testing
