#include "tests/cluster/harness/history.h"

#include <sys/file.h>

#include <cstring>
#include <random>

#include "absl/strings/str_format.h"
#include "tests/cluster/harness/apart.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {
namespace {

constexpr Duration kRest = 250ms;
constexpr int kRoundsPerCount = 5;
constexpr size_t kRecordBytes = 512;
constexpr auto kFileNames =
    std::to_array<const char*>({"overwritten", "appended", "replaced"});

// Its version, and then bytes that no other record has.
Buffer Record(uint64_t file, int64_t version) {
  Buffer record = Pattern(file, version * kRecordBytes, kRecordBytes);
  std::memcpy(record.data(), &version, sizeof version);
  return record;
}

// -1 if it is not a whole record of that file.
int64_t VersionIn(const std::string& bytes, uint64_t file) {
  int64_t version = -1;
  if (bytes.size() != kRecordBytes) return version;
  std::memcpy(&version, bytes.data(), sizeof version);
  return bytes == Record(file, version).view() ? version : -1;
}

std::string LastRecord(const File& file) {
  const uint64_t size = file.Stat().st_size;
  return file.ReadAt(size - std::min(size, kRecordBytes), kRecordBytes);
}

}  // namespace

History::History(const Path& scratch, const Names& nodes) {
  for (const std::string& name : nodes) {
    Node& node = nodes_[name];
    node.name = name;
    node.mount = scratch / name;
    node.number = nodes_.size();
    create_directory(node.mount / name);
    for (const Kind kind : {kOverwritten, kAppended, kReplaced}) {
      Write(node, kind, /*sync=*/true);
    }
    File(node.mount / "count", O_WRONLY | O_CREAT).Sync();
  }
}

History::~History() {
  for (auto& [name, node] : nodes_) node.stopping = true;
  for (auto& [name, node] : nodes_) {
    if (!node.program.valid()) continue;
    AbortMountsAndKillChildren();
    node.program.wait();
  }
}

void History::Start(const Names& nodes) {
  for (const std::string& name : nodes) {
    Node& node = nodes_.at(name);
    node.stopping = false;
    node.program = Apart([this, &node] { Run(node); });
  }
}

void History::Stop(const Names& nodes) {
  for (const std::string& name : nodes) {
    nodes_.at(name).stopping = true;
    nodes_.at(name).stirred.release();
  }
  for (const std::string& name : nodes) {
    std::future<void>& program = nodes_.at(name).program;
    if (!EndsWithin(program, 40s)) {
      throw std::runtime_error("the program on node " + name + " hangs");
    }
    program.get();
  }
  ThrowIfViolated();
}

void History::Endanger(const Names& nodes) {
  for (const std::string& name : nodes) nodes_.at(name).era |= 1;
}

void History::Stir() {
  for (auto& [name, node] : nodes_) node.stirred.release();
}

void History::AwaitProgress(const Names& nodes) {
  for (const std::string& name : nodes) {
    Node& node = nodes_.at(name);
    node.wanted_round = node.rounds_begun + 1;
    node.stirred.release();
  }
  for (const std::string& name : nodes) {
    const Node& node = nodes_.at(name);
    Await("the program on node " + name + " to go on", [&] {
      ThrowIfViolated();
      return node.last_clean_round >= node.wanted_round;
    });
  }
}

void History::AwaitRecovery() {
  Names all;
  for (const auto& [name, node] : nodes_) all.insert(name);
  AwaitProgress(all);
  for (auto& [name, node] : nodes_) node.era += node.era % 2;
}

void History::ReadAll(const std::string& node) {
  const Node& reader = nodes_.at(node);
  for (const auto& [name, owner] : nodes_) {
    for (const Kind kind : {kOverwritten, kAppended, kReplaced}) {
      Read(reader, owner, kind, /*direct=*/true);
    }
  }
  Count(reader);
  ThrowIfViolated();
}

History::Moment History::Now() {
  const std::scoped_lock lock(mutex_);
  Moment moment;
  for (const auto& [name, node] : nodes_) moment[name] = node.files;
  return moment;
}

void History::ReadSnapshot(const Path& mount, const Moment& asked,
                           const Moment& confirmed) {
  for (const auto& [name, owner] : nodes_) {
    for (const Kind kind : {kOverwritten, kAppended, kReplaced}) {
      const Path path = mount / name / kFileNames.at(kind);
      const int64_t version = VersionIn(LastRecord(File(path, O_RDONLY)),
                                        (owner.number * kKinds) + kind);
      const int64_t oldest = Oldest(owner, asked.at(name).at(kind));
      const int64_t newest = confirmed.at(name).at(kind).begun;
      checked_reads_++;
      if (version >= oldest && version <= newest) continue;
      Report(owner, absl::StrFormat("%s has version %d, not %d to %d",
                                    path.string(), version, oldest, newest));
    }
  }
  ThrowIfViolated();
}

Path History::PathOf(const Node& through, const Node& owner, Kind kind) {
  return through.mount / owner.name / kFileNames.at(kind);
}

void History::Run(Node& node) {
  while (!node.stopping) {
    const int64_t era = node.era;
    const int64_t round = ++node.rounds_begun;
    try {
      if (era % 2 != 0) WriteAllAnew(node);
      DoRound(node, round);
      node.last_clean_round = round;
    } catch (const std::exception& error) {
      if (SafeSince(node, era)) Report(node, error.what());
    }
    if (node.last_clean_round < node.wanted_round && !node.stopping) {
      std::this_thread::sleep_for(kRest / 25);
    } else {
      node.stirred.try_acquire_for(kRest);
    }
  }
}

// After that a victim has been told of all that it has lost.
void History::WriteAllAnew(Node& node) {
  for (const Kind kind : {kOverwritten, kAppended, kReplaced}) {
    Write(node, kind, /*sync=*/true);
  }
  Count(node);
}

void History::DoRound(Node& node, int64_t round) {
  std::mt19937_64 random((round * nodes_.size()) + node.number);
  const auto any_kind = [&] { return static_cast<Kind>(random() % kKinds); };
  const bool sync = random() % 2 == 0;
  Write(node, any_kind(), sync);
  const Node& owner =
      std::next(nodes_.begin(), random() % nodes_.size())->second;
  const bool direct = random() % 2 == 0;
  Read(node, owner, any_kind(), direct);
  if (random() % kRoundsPerCount == 0) Count(node);
}

void History::Write(Node& node, Kind kind, bool sync) {
  const int64_t era = node.era;
  Versions& versions = node.files.at(kind);
  const int64_t version = [&] {
    const std::scoped_lock lock(mutex_);
    return ++versions.begun;
  }();
  const Path path = PathOf(node, node, kind);
  const Path draft = path.parent_path() / "draft";
  const std::array<int, kKinds> flags = {0, O_APPEND, O_TRUNC};
  File file(kind == kReplaced ? draft : path,
            O_WRONLY | O_CREAT | flags.at(kind));
  file.Write(Record((node.number * kKinds) + kind, version).view());
  if (sync) file.Sync();
  // A victim learns here that what it is about to publish has been lost.
  if (kind == kReplaced) rename(draft, path);
  if (sync && kind == kReplaced) {
    File(path.parent_path(), O_RDONLY).Sync();
    file.Sync();
  }
  file.Close();

  const std::scoped_lock lock(mutex_);
  versions.returned = version;
  versions.returned_in_era = era;
  if (sync) versions.confirmed = version;
  if (sync) confirmed_writes_++;
}

void History::Read(const Node& reader, const Node& owner, Kind kind,
                   bool direct) {
  const auto versions = [&] {
    const std::scoped_lock lock(mutex_);
    return owner.files.at(kind);
  };
  const int64_t era = reader.era;
  const Versions before = versions();
  const Path path = PathOf(reader, owner, kind);
  const int64_t version =
      VersionIn(LastRecord(File(path, O_RDONLY | (direct ? O_DIRECT : 0))),
                (owner.number * kKinds) + kind);
  // The kernel of a stopped node goes on answering with names and sizes too.
  if (!SafeSince(reader, era) && !(direct && kind == kOverwritten)) return;

  const int64_t oldest = Oldest(owner, before);
  const int64_t newest = versions().begun;
  checked_reads_++;
  if (version >= oldest && version <= newest) return;
  Report(reader,
         absl::StrFormat(
             "a %s read of %s gave version %d, not %d to %d; %d was confirmed",
             direct ? "direct" : "cached", path.string(), version, oldest,
             newest, before.confirmed));
}

void History::Count(const Node& node) {
  const int64_t oldest = [&] {
    const std::scoped_lock lock(mutex_);
    return *counts_.rbegin();
  }();
  const File file(node.mount / "count", O_RDWR);
  MUST(flock(file.fd(), LOCK_EX));
  const int64_t count = ReadCounter(file) + 1;
  WriteCounter(file, count);
  file.Sync();
  const bool first = [&] {
    const std::scoped_lock lock(mutex_);
    return counts_.insert(count).second;
  }();
  if (first && count > oldest) return;
  Report(node, absl::StrFormat("it counted to %d under the lock, after %d%s",
                               count, oldest, first ? "" : ", and not alone"));
}

void History::Report(const Node& node, const std::string& violation) {
  const std::scoped_lock lock(mutex_);
  if (violation_.empty())
    violation_ = "on node " + node.name + ": " + violation;
}

void History::ThrowIfViolated() {
  const std::scoped_lock lock(mutex_);
  if (!violation_.empty()) throw std::runtime_error(violation_);
}

}  // namespace covey::testing
