#include "tests/cells/programs.h"

#include <cerrno>
#include <cstring>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"

namespace covey::testing {
namespace {

using mdc::Access;
using model::kRootInode;

// Not a divisor of a block, so that records straddle them.
constexpr size_t kRecordBytes = 600;
constexpr int kMostOverwrites = 3;

enum FileStage : uint8_t { kAbsent, kCreated, kRenamed, kRemoved };

// Data that says what it is all the way through. Stage 0 is zeros.
struct Stamp {
  uint8_t subject = 0;
  uint8_t stage = 0;
  uint16_t id = 0;
};

std::string Fill(History::Subject subject, uint64_t id, int stage,
                 size_t bytes) {
  const Stamp stamp = {static_cast<uint8_t>(subject),
                       static_cast<uint8_t>(stage), static_cast<uint16_t>(id)};
  std::string data(bytes, '\0');
  for (size_t at = 0; stage > 0 && at < bytes; at += sizeof(stamp)) {
    std::memcpy(&data[at], &stamp, sizeof(stamp));
  }
  return data;
}

// Requires: it is not empty.
Stamp StampOf(std::string_view data) {
  Stamp stamp;
  std::memcpy(&stamp, data.data(), std::min(data.size(), sizeof(stamp)));
  return stamp;
}

std::string NameOf(const Fact& file, int stage) {
  return absl::StrCat(stage == kCreated ? "new" : "old", file.id);
}

Status Wrong(std::string_view what) { return PosixError(EILSEQ, what); }

}  // namespace

Task<Status> Programs::Prepare(Tenure& tenure) {
  TestMount& mount = *tenure.mount;
  CO_ASSIGN_OR_RETURN(folder_,
                      co_await mount.Create(kRootInode, "folder", S_IFDIR));
  CO_ASSIGN_OR_RETURN(blocks_, co_await mount.Create(kRootInode, "blocks"));
  CO_ASSIGN_OR_RETURN(const InodeId log,
                      co_await mount.Create(kRootInode, "log"));
  CO_RETURN_IF_ERROR(co_await mount.client().SyncAll());
  log_ = log;
  co_return OkStatus();
}

Task<Status> Programs::Work(Tenure& tenure) {
  const Caller caller = {tenure, *tenure.mount};
  if (dice_.OneIn(4)) history_.CheckTokens();
  switch (dice_.Below(13)) {
    case 0:
    case 1:
      return Append(caller);
    case 2:
      return ReadLog(caller);
    case 3:
      return Sync(caller, static_cast<Subject>(dice_.Below(3)));
    case 4:
    case 5:
    case 6:
      return AdvanceFile(caller);
    case 7:
      return ListFiles(caller);
    case 8:
      return HoldFileOpen(caller);
    case 9:
    case 10:
      return WriteBlock(caller);
    case 11:
      return ReadBlocks(caller);
    default:
      return TakeLock(caller, dice_.Below(lock_holders_.size()));
  }
}

Task<Status> Programs::Inspect(Tenure& tenure) {
  const Caller caller = {tenure, *tenure.mount};
  CO_RETURN_IF_ERROR(co_await ReadLog(caller));
  CO_RETURN_IF_ERROR(co_await ListFiles(caller));
  CO_RETURN_IF_ERROR(co_await ReadBlocks(caller));
  for (size_t number = 0; number < lock_holders_.size(); number++) {
    CO_RETURN_IF_ERROR(co_await TakeLock(caller, number));
  }
  co_return OkStatus();
}

Programs::Moment Programs::Now() {
  Moment moment;
  for (const Subject subject :
       {Subject::kRecords, Subject::kFiles, Subject::kBlocks})
    moment[subject] = history_.Take(subject);
  return moment;
}

Task<Status> Programs::InspectSnapshot(const Tenure& reader,
                                       const Moment& asked,
                                       const Moment& confirmed) {
  const Caller caller = {reader, *reader.mount, &asked, &confirmed};
  CO_RETURN_IF_ERROR(co_await ReadLog(caller));
  CO_RETURN_IF_ERROR(co_await ListFiles(caller));
  co_return co_await ReadBlocks(caller);
}

History::Standing Programs::Before(Caller caller, Subject subject) {
  return caller.asked != nullptr ? caller.asked->at(subject)
                                 : history_.Take(subject);
}

void Programs::OnSeen(Caller caller, Subject subject,
                      const History::Standing& before, Fact& fact, int stage) {
  if (caller.confirmed != nullptr) {
    const History::Standing& after = caller.confirmed->at(subject);
    if (stage > (fact.id < after.size() ? after[fact.id].begun : 0)) {
      referee_.Foul("a snapshot has what was begun after it");
    }
  }
  history_.OnSeen(subject, before, fact, stage, caller.tenure);
}

void Programs::AcceptLosses(mdc::Client& client) const {
  client.OnLossTold(log_);
  client.OnLossTold(blocks_);
}

void Programs::OnUnmounted(const Tenure& tenure) {
  for (const Subject subject :
       {Subject::kRecords, Subject::kFiles, Subject::kBlocks}) {
    History::Standing own = history_.Take(subject);
    std::erase_if(own,
                  [&](const Fact& fact) { return fact.author != &tenure; });
    history_.OnSynced(subject, own);
  }
}

Task<Status> Programs::Append(Caller caller) {
  Fact& record = history_.NewFact(Subject::kRecords, caller.tenure);
  record.begun = 1;
  CO_RETURN_IF_ERROR(co_await caller.mount.Write(
      log_, 0, Fill(Subject::kRecords, record.id, 1, kRecordBytes),
      mdc::FileWriter::Where::kAtEnd));
  LogInfo("appended record %d", record.id);
  if (caller.tenure.mount != nullptr) record.returned = 1;
  co_return OkStatus();
}

Task<Status> Programs::ReadLog(Caller caller) {
  const History::Standing before = Before(caller, Subject::kRecords);
  CO_ASSIGN_OR_RETURN(
      const std::string log,
      co_await caller.mount.Read(log_, kEverything, PickAccess()));
  std::deque<Fact>& records = history_.facts(Subject::kRecords);
  std::vector<int> times(records.size());
  // A crash may keep a part of a write, and the next record then follows it.
  for (std::string_view rest = log; !rest.empty();) {
    const uint64_t id = StampOf(rest).id;
    const std::string whole = Fill(Subject::kRecords, id, 1, kRecordBytes);
    size_t length = std::ranges::mismatch(rest, whole).in1 - rest.begin();
    length = RoundDown(length, sizeof(Stamp));
    if (id >= records.size() || length == 0) {
      co_return Wrong("the log has what nobody wrote");
    }
    if (length == kRecordBytes && ++times[id] > 1) {
      co_return Wrong("a record is in the log twice");
    }
    rest.remove_prefix(length);
  }
  for (Fact& record : records) {
    OnSeen(caller, Subject::kRecords, before, record, times[record.id]);
  }
  co_return OkStatus();
}

Task<Status> Programs::Sync(Caller caller, Subject subject) {
  const History::Standing before = history_.Take(subject);
  if (subject == Subject::kFiles) {
    CO_RETURN_IF_ERROR(
        co_await caller.mount.client().Sync(folder_, /*data_only=*/false));
  } else {
    CO_RETURN_IF_ERROR(co_await caller.mount.Sync(
        subject == Subject::kRecords ? log_ : blocks_));
  }
  LogInfo("synced subject %d", static_cast<int>(subject));
  history_.OnSynced(subject, before);
  co_return OkStatus();
}

Task<Status> Programs::AdvanceFile(Caller caller) {
  TestMount& mount = caller.mount;
  Fact& file = PickFact(Subject::kFiles, caller.tenure, kRemoved);
  const int stage = ++file.begun;
  if (stage == kCreated) {
    CO_ASSIGN_OR_RETURN(const InodeId id,
                        co_await mount.Create(folder_, NameOf(file, stage)));
    CO_RETURN_IF_ERROR(co_await mount.Write(
        id, 0, Fill(Subject::kFiles, file.id, 1, kBlockBytes)));
  } else if (stage == kRenamed) {
    CO_RETURN_IF_ERROR(co_await mount.Rename(folder_, NameOf(file, kCreated),
                                             folder_, NameOf(file, kRenamed)));
  } else {
    CO_RETURN_IF_ERROR(co_await mount.Remove(folder_, NameOf(file, kRenamed)));
  }
  LogInfo("took file %d to stage %d", file.id, stage);
  file.returned = stage;
  co_return OkStatus();
}

Task<Status> Programs::ListFiles(Caller caller) {
  const History::Standing before = Before(caller, Subject::kFiles);
  CO_ASSIGN_OR_RETURN(auto names, co_await caller.mount.List(folder_));
  for (Fact& file : history_.facts(Subject::kFiles)) {
    // A listing takes several calls, and a rename may come between them.
    const bool renaming =
        file.begun >= kRenamed &&
        (file.id >= before.size() || before[file.id].returned < kRenamed);
    if (renaming && names.contains(NameOf(file, kRenamed))) {
      names.erase(NameOf(file, kCreated));
    }
    if (names.erase(NameOf(file, kCreated)) > 0) {
      OnSeen(caller, Subject::kFiles, before, file, kCreated);
    } else if (names.erase(NameOf(file, kRenamed)) > 0) {
      OnSeen(caller, Subject::kFiles, before, file, kRenamed);
    } else if (file.begun < kRemoved) {
      OnSeen(caller, Subject::kFiles, before, file, kAbsent);
    }
  }
  co_return names.empty() ? OkStatus() : Wrong("a file has two names");
}

// Its author may unlink it meanwhile.
Task<Status> Programs::HoldFileOpen(Caller caller) {
  TestMount& mount = caller.mount;
  const std::deque<Fact>& files = history_.facts(Subject::kFiles);
  const auto found = std::ranges::find(files.rbegin(), files.rend(), kRenamed,
                                       &Fact::returned);
  if (found == files.rend()) co_return OkStatus();
  const Fact& file = *found;
  CO_ASSIGN_OR_RETURN(const InodeId id,
                      co_await mount.Lookup(folder_, NameOf(file, kRenamed)));
  if (id == 0) co_return OkStatus();
  const StatusOr<mdc::InodePtr> open = co_await mount.client().cache().Open(id);
  if (ErrnoOf(open.status()) == ESTALE && file.begun == kRemoved) {
    co_return OkStatus();
  }
  CO_RETURN_IF_ERROR(open.status());
  const absl::Cleanup close = [&] { mount.client().cache().Close(**open); };
  CO_ASSIGN_OR_RETURN(const std::string first, co_await mount.Read(id));
  if (first != Fill(Subject::kFiles, file.id, 1, kBlockBytes) &&
      !(first.empty() && history_.IsOver(*file.author))) {
    co_return Wrong("a file lacks what was written to it");
  }
  co_await Linger(dice_.OneIn(3) ? 400ms : 20ms);
  CO_ASSIGN_OR_RETURN(const std::string second,
                      co_await mount.Read(id, kEverything, Access::kShared));
  co_return first == second || caller.tenure.mount == nullptr
      ? OkStatus()
      : Wrong("an open file has changed");
}

Task<Status> Programs::WriteBlock(Caller caller) {
  Fact& block = PickFact(Subject::kBlocks, caller.tenure, kMostOverwrites);
  const int stage = ++block.begun;
  CO_RETURN_IF_ERROR(co_await caller.mount.WriteDirect(
      blocks_, block.id * kBlockBytes,
      Fill(Subject::kBlocks, block.id, stage, kBlockBytes)));
  LogInfo("took block %d to stage %d", block.id, stage);
  block.returned = stage;
  co_return OkStatus();
}

Task<Status> Programs::ReadBlocks(Caller caller) {
  const History::Standing before = Before(caller, Subject::kBlocks);
  CO_ASSIGN_OR_RETURN(
      std::string data,
      co_await caller.mount.Read(blocks_, kEverything, PickAccess()));
  std::deque<Fact>& blocks = history_.facts(Subject::kBlocks);
  data.resize(blocks.size() * kBlockBytes);
  for (Fact& block : blocks) {
    const std::string_view its(&data[block.id * kBlockBytes], kBlockBytes);
    const int stage = StampOf(its).stage;
    if (its != Fill(Subject::kBlocks, block.id, stage, kBlockBytes)) {
      co_return Wrong("a file shows a block that was not written to it");
    }
    OnSeen(caller, Subject::kBlocks, before, block, stage);
  }
  co_return OkStatus();
}

Task<Status> Programs::TakeLock(Caller caller, size_t number) {
  mdc::Locks& locks = caller.mount.client().locks();
  proto::FileLock lock;
  lock.set_inode(log_);
  lock.set_owner(++last_owner_);
  lock.set_flock(number == 0);
  lock.set_end(kEverything.end);
  lock.set_type(proto::FileLock::WRITE);
  CO_RETURN_IF_ERROR(co_await locks.Set(lock, /*wait=*/true, lock.owner()));
  const Tenure*& holder = lock_holders_.at(number);
  if (!history_.IsOver(caller.tenure)) {
    if (holder != nullptr && !history_.IsOver(*holder)) {
      referee_.Foul("two programs hold one lock");
    }
    holder = &caller.tenure;
  }
  co_await Linger(dice_.OneIn(4) ? 100ms : 10ms);
  if (holder == &caller.tenure) holder = nullptr;
  lock.set_type(proto::FileLock::NONE);
  co_return co_await locks.Set(lock, /*wait=*/false, lock.owner());
}

Fact& Programs::PickFact(Subject subject, const Tenure& author,
                         int last_stage) {
  for (Fact& fact : history_.facts(subject)) {
    if (fact.author == &author && fact.begun == fact.returned &&
        fact.begun < last_stage && !dice_.OneIn(3)) {
      return fact;
    }
  }
  return history_.NewFact(subject, author);
}

Future<Done> Programs::Linger(Duration most) {
  const Promise<Done> promise;
  dice_.After(dice_.UpTo(most), [promise] { promise.Set({}); });
  return promise.future();
}

Access Programs::PickAccess() {
  return dice_.OneIn(2) ? Access::kRead : Access::kShared;
}

}  // namespace covey::testing
