#include "volume/shared_volume.h"

#include <cerrno>

#include "base/byte_range.h"
#include "base/deadline.h"
#include "volume/span.h"

namespace covey::volume {
namespace {

// Before asking again for a range that the master has refused.
constexpr Duration kBusyInterval = 2ms;

// Only what is due is written back. Elsewhere that could undo another node's
// write.
Task<Transfers::Reconciled> ReadAndWriteBack(const Transfers& disks,
                                             const Backlog& backlog,
                                             const proto::MasterReply& leave,
                                             Range bytes, Buffer into) {
  const auto part = [&](Range range) {
    return PartOf(into, bytes.begin, range);
  };
  Transfers::Reconciled all;
  RangeSet done;
  for (const proto::Span& span : leave.due()) {
    const Range due = bytes.Intersect(RangeOf(span));
    if (due.empty()) continue;
    const bool counts = backlog.Counts(due);
    Transfers::Reconciled its =
        co_await disks.Reconcile(due.begin, part(due), backlog.CompareFor(due));
    if (!counts) its.differing_bytes = 0;
    all.Add(std::move(its));
    done.Add(due);
  }
  for (const Range rest : done.Gaps(bytes)) {
    all.read.Update(
        co_await disks.Read(rest.begin, part(rest), /*spread=*/true));
  }
  co_return all;
}

}  // namespace

// A request that Drain has to wait for.
class SharedVolume::Turn {
 public:
  explicit Turn(SharedVolume& volume) : volume_(volume) { volume_.turns_++; }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  ~Turn() {
    if (--volume_.turns_ == 0 && volume_.paused_) volume_.changed_.NotifyAll();
  }

 private:
  SharedVolume& volume_;
};

Future<Status> SharedVolume::Read(uint64_t offset_bytes, Buffer into) {
  return Submit(
      {Request::Kind::kRead, {offset_bytes, offset_bytes}, {std::move(into)}});
}

Future<Status> SharedVolume::Write(uint64_t offset_bytes,
                                   std::vector<Buffer> parts) {
  return Submit(
      {Request::Kind::kWrite, {offset_bytes, offset_bytes}, std::move(parts)});
}

Future<Status> SharedVolume::Flush() { return Submit({Request::Kind::kFlush}); }

void SharedVolume::Pause() {
  paused_ = true;
  shut_ = OkStatus();
  link_->Close();
}

Task<> SharedVolume::Drain() {
  while (turns_ > 0) co_await changed_.Wait();
}

void SharedVolume::Resume(Backlog backlog, std::unique_ptr<Channel> master) {
  link_ = std::make_shared<MasterLink>(executor_, std::move(backlog),
                                       std::move(master));
  paused_ = false;
  shut_ = OkStatus();
  changed_.NotifyAll();
}

void SharedVolume::Shut(const Status& why) {
  Pause();
  shut_ = why;
  // What it has heard of a revive may not have been flushed.
  link_ = std::make_shared<MasterLink>(executor_, Backlog(), nullptr);
  changed_.NotifyAll();
  lease_.changed().NotifyAll();
}

Task<> SharedVolume::WaitUntilIdle() {
  while (!scope_.empty())
    co_await WaitAtMost(executor_, changed_, kBusyInterval);
}

Task<> SharedVolume::Clean(bool now) {
  if (log_.FindIdle(id_, now) && (co_await Flush()).ok()) log_.ForgetIdle(id_);
}

Future<StatusOr<uint64_t>> SharedVolume::Reconcile(Range bytes,
                                                   Transfers::Compare compare) {
  return Start(scope_, RunReconcile(bytes, compare));
}

Future<Status> SharedVolume::Submit(Request request) {
  Status valid = disk::CheckRequest(*this, request.bytes.begin, request.parts);
  if (!valid.ok()) return Ready(std::move(valid));
  request.bytes.end += SizeOf(request.parts);
  if (request.bytes.empty() && request.kind != Request::Kind::kFlush)
    return Ready(OkStatus());
  return Start(scope_, Run(std::move(request)));
}

Task<Status> SharedVolume::Run(Request request) {
  std::optional<DirtyLog::Mark> mark;
  Status status;
  do {
    status = co_await WaitUntilOpen();
    if (!status.ok()) break;
    if (request.kind == Request::Kind::kWrite && geometry_->mirrored()) {
      if (!mark) mark.emplace(log_, id_, size_bytes(), request.bytes);
      status = co_await mark->MakeDurable();
      if (!status.ok()) continue;
    }
    const std::shared_ptr<MasterLink> era = link_;
    const std::optional<Transfers::Reconciled> result =
        co_await Attempt(request);
    if (!result || ErrnoOf(result->read) == EAGAIN) {
      status = PosixError(EAGAIN);
      co_await Sleep(executor_, kBusyInterval);
      continue;
    }
    if (result->faults.empty()) co_return result->read;
    status = co_await health_.Judge(result->faults);
    if (!status.ok()) continue;
    // Other nodes may read the dropped leg until all have the new layout.
    while (link_ == era && shut_.ok()) co_await changed_.Wait();
    status = PosixError(EAGAIN);
  } while (ErrnoOf(status) == EAGAIN);
  if (mark) mark->Keep();
  co_return status;
}

Task<Status> SharedVolume::WaitUntilOpen() {
  while (shut_.ok() && !may_start()) {
    co_await (paused_ ? changed_ : lease_.changed()).Wait();
  }
  co_return shut_;
}

Task<std::optional<Transfers::Reconciled>> SharedVolume::Attempt(
    const Request& request) {
  if (!may_start()) co_return std::nullopt;
  const Turn turn(*this);
  const std::shared_ptr<MasterLink> link = link_;
  const Range bytes = request.bytes;
  const bool writes = request.kind == Request::Kind::kWrite;
  Transfers::Reconciled result;
  proto::MasterReply leave;
  leave.set_verdict(proto::MasterReply::CLEAR);
  if (link->backlog().Concerns(*geometry_, bytes, writes))
    leave = co_await link->Ask(bytes);
  const bool granted = leave.verdict() == proto::MasterReply::GRANTED;
  if (leave.verdict() == proto::MasterReply::BUSY || !may_start()) {
    if (granted) link->Release(leave.id(), /*equal=*/false);
    co_return std::nullopt;
  }
  const Transfers disks = transfers();
  if (request.kind == Request::Kind::kFlush) {
    result.faults = co_await disks.Flush();
  } else if (writes) {
    result.faults = co_await disks.Write(bytes.begin, request.parts);
  } else if (granted) {
    result = co_await ReadAndWriteBack(disks, link->backlog(), leave, bytes,
                                       request.parts[0]);
  } else {
    result.read =
        co_await disks.Read(bytes.begin, request.parts[0], /*spread=*/true);
  }
  if (granted) {
    link->Release(leave.id(), result.read.ok() && result.faults.empty(),
                  result.differing_bytes);
  }
  co_return result;
}

Task<StatusOr<uint64_t>> SharedVolume::RunReconcile(
    Range bytes, Transfers::Compare compare) {
  if (!may_start()) co_return PosixError(EAGAIN, "it waits for the cluster");
  const Turn turn(*this);
  const Transfers disks = transfers();
  const Transfers::Reconciled result = co_await disks.Reconcile(
      bytes.begin, Buffer::Uninitialized(bytes.length()), compare);
  health_.Accuse(result.faults);
  CO_RETURN_IF_ERROR(result.read);
  CO_RETURN_IF_ERROR(ErrorOf(result.faults));
  co_return result.differing_bytes;
}

}  // namespace covey::volume
