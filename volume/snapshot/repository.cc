#include "volume/snapshot/repository.h"

#include <cerrno>

#include "base/log.h"

namespace covey::snapshot {
namespace {

constexpr auto kAlone = SharedMutex::Mode::kExclusive;
// The log is replaced by a description of the chain when it is this much longer
// than two of those.
constexpr uint64_t kLogSlackBytes = 512 * kKiB;
// So it needs room for three, and for the steps in which it takes its blocks.
constexpr uint64_t kDescriptionsKept = 3;
constexpr uint64_t kKeptBytes = 2 * kLogSlackBytes;
// At worst each block that is lent will be an extent of its own.
constexpr uint64_t kLentBytesForEachKept = 32;

constexpr char kContext[] = "the repository of the snapshots";

}  // namespace

Task<StatusOr<std::unique_ptr<Repository>>> Repository::Open(
    Runtime runtime, volume::Volume& volume, uint64_t stamp, Mode mode) {
  std::unique_ptr<Repository> repository(
      new Repository(runtime, volume, stamp));
  StatusOr<bool> exists = co_await repository->Load();
  proto::Transaction first;
  if (ErrnoOf(exists.status()) == EUCLEAN && mode == Mode::kWriteAtAnyPrice) {
    LogError("%s is damaged, so they are lost: %s", kContext,
             exists.status().message());
    first.add_changes()->set_damage(MessageOf(exists.status()));
    repository.reset(new Repository(runtime, volume, stamp));
    exists = false;
  }
  Status status = exists.status();
  if (status.ok() && mode != Mode::kRead && !repository->chain_.sealed()) {
    if (!*exists) {
      repository->must_replace_ = true;
      repository->Apply(first);
    }
    status = *exists ? co_await repository->log_.TakeOver()
                     : co_await repository->Commit();
  }
  CO_RETURN_IF_ERROR(Annotate(status, kContext));
  co_return repository;
}

proto::SnapshotListing Repository::List() {
  proto::SnapshotListing listing = chain_.List();
  listing.set_size_bytes(size_bytes());
  listing.set_used_bytes(size_bytes() - RoomBytes());
  listing.set_stamp(stamp_);
  return listing;
}

uint64_t Repository::RoomBytes() {
  NoteGrowth();
  const uint64_t for_log = kKeptBytes +
                           (kDescriptionsKept * chain_.DescriptionBytes()) +
                           (lent_.total() / kLentBytesForEachKept);
  const uint64_t kept = for_log - std::min(for_log, log_.owned().total());
  return RoundDown(free_.total() - std::min(free_.total(), kept), kBlockBytes);
}

std::vector<Range> Repository::Lend(uint64_t bytes) {
  std::vector<Range> runs;
  while (bytes > 0) {
    Range run = free_.Next(0);
    COVEY_CHECK(!run.empty());
    run.end = std::min(run.end, run.begin + bytes);
    free_.Remove(run);
    lent_.Add(run);
    bytes -= run.length();
    runs.push_back(run);
  }
  return runs;
}

void Repository::TakeBack(Range bytes) {
  for (const Range run : lent_.Within(bytes)) free_.Add(run);
  lent_.Remove(bytes);
}

void Repository::TakeAllBack() { TakeBack(kEverything); }

void Repository::Apply(const proto::Transaction& changes) {
  for (const proto::SnapshotChange& change : changes.changes()) {
    const std::vector<Range> freed = chain_.Apply(change).value();
    freeing_.insert(freeing_.end(), freed.begin(), freed.end());
    if (!freed.empty()) version_++;
    const Runs& extents = change.copied().extents();
    for (int i = 0; i < extents.size(); i += 3)
      lent_.Remove(BytesOfRun(extents[i + 1], extents[i + 2]));
  }
  changes.AppendToString(&unlogged_);
  applied_++;
}

Future<Status> Repository::Commit() {
  return durable_ == applied_ ? Ready(OkStatus()) : Start(scope_, RunCommit());
}

Task<StatusOr<bool>> Repository::Load() {
  CO_ASSIGN_OR_RETURN(const std::vector<std::string> transactions,
                      co_await log_.Read());
  for (const std::string& bytes : transactions) {
    proto::Transaction transaction;
    if (!transaction.ParseFromString(bytes))
      co_return PosixError(EUCLEAN, "a record is malformed");
    for (const proto::SnapshotChange& change : transaction.changes()) {
      CO_RETURN_IF_ERROR(chain_.Apply(change).status());
    }
  }
  NoteGrowth();
  for (const std::vector<Range>& used :
       {log_.owned().ranges(), chain_.Stored()}) {
    for (const Range run : used) {
      if (!free_.Contains(run))
        co_return PosixError(EUCLEAN, "it uses a block twice");
      free_.Remove(run);
    }
  }
  co_return !transactions.empty();
}

void Repository::NoteGrowth() {
  free_.Add({known_bytes_, size_bytes()});
  known_bytes_ = size_bytes();
}

Task<Status> Repository::RunCommit() {
  const uint64_t wanted = applied_;
  const SharedMutex::Lock lock(committing_, kAlone);
  co_await lock.Granted();
  if (durable_ >= wanted) co_return OkStatus();

  NoteGrowth();
  const uint64_t applied = applied_;
  const size_t logged_bytes = unlogged_.size();
  const auto freed = std::ssize(freeing_);
  must_replace_ |= log_.owned().total() + logged_bytes >
                   kLogSlackBytes + (2 * chain_.DescriptionBytes());
  CO_RETURN_IF_ERROR(Annotate(
      co_await (must_replace_
                    ? log_.Replace(chain_.Describe().SerializeAsString())
                    : log_.Append(unlogged_)),
      kContext));
  must_replace_ = false;
  durable_ = applied;
  unlogged_.erase(0, logged_bytes);
  for (const Range run : std::span(freeing_).first(freed)) free_.Add(run);
  freeing_.erase(freeing_.begin(), freeing_.begin() + freed);
  co_return OkStatus();
}

}  // namespace covey::snapshot
