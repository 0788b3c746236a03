#include "disk/iscsi_engine.h"

#include <cerrno>

#include "base/log.h"
#include "disk/disk.h"

namespace covey::disk {
namespace {

// tgt never answers a reset if another initiator's overlaps it. Recovery
// waits for that answer, so the first repeat comes soon.
constexpr Duration kFirstResetPatience = 200ms;
constexpr Duration kLastResetPatience = 3s;
constexpr int kMostResets = 23;

}  // namespace

IscsiEngine::IscsiEngine(EventLoop& loop, std::string name, IscsiUrl url,
                         std::string initiator, IscsiUnit unit)
    : loop_(loop),
      name_(std::move(name)),
      url_(std::move(url)),
      initiator_(std::move(initiator)),
      facts_(std::move(unit.facts)) {
  Adopt(std::move(unit.session));
}

IscsiEngine::~IscsiEngine() {
  closing_ = true;
  while (in_flight_ > 0 || !waiting_.empty()) {
    FailWaiting();
    if (in_flight_ > 0) Service(/*wait=*/true);
  }
  if (session_) loop_.Unwatch(session_->fd());
}

void IscsiEngine::Adopt(std::unique_ptr<IscsiSession> session) {
  session_ = std::move(session);
  loop_.Watch(session_->fd(), [this] { Service(/*wait=*/false); });
}

void IscsiEngine::Service(bool wait) {
  session_->Service(wait);
  if (session_->broken().ok()) return;
  loss_ = session_->broken();
  loop_.Unwatch(session_->fd());
  session_.reset();
  if (keeping_) Suspend();
}

void IscsiEngine::Suspend() {
  suspended_ = true;
  LogWarning("%s: %s", name_, MessageOf(loss_));
  loop_.Post([this, alive = std::weak_ptr(alive_)] {
    if (!alive.expired() && on_loss_) on_loss_();
  });
}

void IscsiEngine::Submit(std::unique_ptr<Transfer> transfer) {
  if (session_ && (!suspended_ || transfer->kind == Transfer::Kind::kRead)) {
    return Send(std::move(transfer));
  }
  waiting_.push_back(std::move(transfer));
  if (keeping_) return;
  loop_.Post([this, alive = std::weak_ptr(alive_)] {
    if (!alive.expired() && !keeping_) FailWaiting();
  });
}

void IscsiEngine::Send(std::unique_ptr<Transfer> transfer) {
  const uint32_t sector_bytes = facts_.sector_bytes;
  const uint64_t sector = transfer->offset_bytes / sector_bytes;
  scsi::Command command =
      transfer->kind == Transfer::Kind::kFlush ? scsi::SynchronizeCache()
      : transfer->kind == Transfer::Kind::kRead
          ? scsi::Read(sector, sector_bytes, transfer->vectors)
          : scsi::Write(sector, sector_bytes, transfer->vectors);
  in_flight_++;
  session_->Send(std::move(command), [this, transfer = std::move(transfer)](
                                         Status outcome) mutable {
    Finish(std::move(transfer), std::move(outcome));
  });
}

void IscsiEngine::Finish(std::unique_ptr<Transfer> transfer, Status outcome) {
  in_flight_--;
  if (keeping_ && ErrnoOf(outcome) == ENOTCONN) {
    return waiting_.push_back(std::move(transfer));
  }
  transfer->done(std::move(outcome));
}

void IscsiEngine::Keep(Callback on_loss) {
  on_loss_ = std::move(on_loss);
  // The owner must hear of a break that came before it did.
  if (!std::exchange(keeping_, true) && !session_) Suspend();
}

// The login belongs to the engine, so callers share it and may be cancelled.
Task<Status> IscsiEngine::Renew() {
  if (session_) Service(/*wait=*/false);
  if (session_) co_return OkStatus();
  Future<Status> renewed = renewals_.emplace_back().future();
  if (renewals_.size() == 1) scope_.Spawn(LogInAgain());
  co_return co_await renewed;
}

Task<> IscsiEngine::LogInAgain() {
  StatusOr<IscsiUnit> unit = co_await login_thread_.Run(
      loop_, [this] { return OpenUnit(url_, initiator_, closing_); });
  const Status status = unit.ok() ? CheckSameDisk(unit->facts) : unit.status();
  if (status.ok()) {
    if (!keeping_) FailWaiting();
    Adopt(std::move(unit->session));
    SubmitWaiting();
  }
  for (const Promise<Status>& renewal : std::exchange(renewals_, {})) {
    renewal.Set(AboutDisk(name_, status));
  }
}

Status IscsiEngine::CheckSameDisk(const UnitFacts& found) const {
  if (found.device_id == facts_.device_id &&
      found.sector_bytes == facts_.sector_bytes &&
      found.size_bytes >= facts_.size_bytes) {
    return OkStatus();
  }
  return PosixError(EMEDIUMTYPE,
                    "is no longer the disk that was opened; give that LUN "
                    "back its disk");
}

// The connection may have broken again since Renew. Then on_loss is to come.
void IscsiEngine::ResumeWrites() {
  if (!session_) return;
  suspended_ = false;
  SubmitWaiting();
}

void IscsiEngine::SubmitWaiting() {
  for (auto& transfer : std::exchange(waiting_, {})) {
    Submit(std::move(transfer));
  }
}

void IscsiEngine::FailWaiting() {
  for (const auto& transfer : std::exchange(waiting_, {})) {
    transfer->done(loss_);
  }
}

Future<Status> IscsiEngine::Run(scsi::Command command) {
  if (!session_) return Ready(loss_);
  const Promise<Status> promise;
  session_->Send(std::move(command), [promise](Status outcome) {
    promise.Set(std::move(outcome));
  });
  return promise.future();
}

Task<Status> IscsiEngine::Reset() {
  // The answer to any of the resets will do, whichever is being waited for.
  const auto answer = std::make_shared<Promise<Status>>();
  Duration wait = kFirstResetPatience;
  for (int resets = 0; resets < kMostResets; resets++) {
    if (!session_) co_return loss_;
    *answer = {};
    session_->Reset(
        [answer](Status outcome) { answer->Set(std::move(outcome)); });
    Timer patience(loop_);
    patience.Start(std::exchange(wait, std::min(2 * wait, kLastResetPatience)),
                   [answer] { answer->Set(PosixError(ETIMEDOUT)); });
    const Status outcome = co_await answer->future();
    if (ErrnoOf(outcome) != ETIMEDOUT) co_return outcome;
  }
  co_return PosixError(ETIMEDOUT, "the target is still busy with old commands");
}

Status IscsiEngine::ReadNow(uint64_t offset_bytes, const Buffer& into) {
  if (!session_) return loss_;
  size_t unfinished = 0;
  Status result;
  for (size_t at = 0; at < into.size(); at += facts_.most_transfer_bytes) {
    const size_t count = std::min(into.size() - at, facts_.most_transfer_bytes);
    unfinished++;
    session_->Send(scsi::Read((offset_bytes + at) / facts_.sector_bytes,
                              facts_.sector_bytes, {{into.data() + at, count}}),
                   [&](const Status& outcome) {
                     unfinished--;
                     result.Update(outcome);
                   });
  }
  while (unfinished > 0) Service(/*wait=*/true);
  return result;
}

}  // namespace covey::disk
