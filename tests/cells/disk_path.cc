#include "tests/cells/disk_path.h"

#include <cerrno>

namespace covey::testing {
namespace {

bool IsCommand(DiskPath::Kind kind) { return kind >= DiskPath::Kind::kCommand; }

Status NoLogin() { return PosixError(EIO, "the connection is lost"); }

}  // namespace

DiskPath::DiskPath(Target& target, Process& process, Target::Initiator host)
    : target_(target),
      timeline_(target.timeline()),
      process_(process),
      login_(target.kind() == DiskKind::kIscsi ? target.LogIn() : host) {}

Future<Status> DiskPath::Submit(Kind kind, Effect effect) {
  if (IsCommand(kind) && !login_) return Ready(NoLogin());
  const auto request = std::make_shared<Request>(
      Request{.kind = kind, .effect = std::move(effect)});
  unanswered_[++last_request_] = request;
  Send(last_request_, request);
  return request->result.future();
}

Task<Status> DiskPath::Renew() {
  if (login_) co_return OkStatus();
  co_await Sleep(process_, 4 * Latency());
  if (timeline_.now() < broken_until_ || target_.down()) co_return NoLogin();
  if (!login_) login_ = target_.LogIn();
  SendWaiting();
  co_return OkStatus();
}

void DiskPath::ResumeWrites() {
  if (login_) suspended_ = false;
  SendWaiting();
}

void DiskPath::FailWaiting() {
  std::erase_if(unanswered_, [](const auto& entry) {
    if (entry.second->waiting) entry.second->result.Set(NoLogin());
    return entry.second->waiting;
  });
}

void DiskPath::SlowDown(Duration time) {
  slowness_ = time;
  slow_until_ = timeline_.now() + time;
}

void DiskPath::Break(Duration time) {
  if (target_.kind() != DiskKind::kIscsi) return;
  broken_until_ = timeline_.now() + time;
  if (!login_) return;
  target_.LogOut(*login_);
  process_.PostAfter(Latency(), [this, login = *login_] { OnBroken(login); });
}

void DiskPath::SendWaiting() {
  for (const auto& [number, request] : unanswered_) Send(number, request);
}

void DiskPath::Send(uint64_t number, const RequestPtr& request) {
  if (!request->waiting || !login_ ||
      (request->kind == Kind::kWrite && suspended_)) {
    return;
  }
  request->waiting = false;
  process_.PostAfter(
      timeline_.UpTo(target_.most_latency()),
      [this, number, request, by = *login_] { Arrive(number, request, by); });
}

void DiskPath::Arrive(uint64_t number, const RequestPtr& request,
                      Target::Initiator by) {
  if (!target_.IsLoggedIn(by)) return;
  if (target_.down()) {
    Answer(number, by, Latency(), PosixError(EIO, target_.name() + " is down"));
  } else if (request->kind != Kind::kWrite) {
    const Duration wait =
        request->kind == Kind::kDrain ? target_.TimeToDrain() : 0s;
    Answer(number, by, wait + Latency(), request->effect(by));
  } else if (Status refusal = target_.CheckMayWrite(by); !refusal.ok()) {
    Answer(number, by, Latency(), std::move(refusal));
  } else {
    target_.Queue(process_, Latency(),
                  [this, &process = process_, number, request, by] {
                    Status status = request->effect(by);
                    if (!process.dead()) {
                      Answer(number, by, 0s, std::move(status));
                    }
                  });
  }
}

// In true time, as a drain must not end early by a fast clock.
void DiskPath::Answer(uint64_t number, Target::Initiator to, Duration delay,
                      Status status) {
  timeline_.After(delay, [this, &process = process_, number, to,
                          status = std::move(status)] {
    if (process.dead() || !target_.IsLoggedIn(to)) return;
    unanswered_.extract(number).mapped()->result.Set(status);
  });
}

void DiskPath::OnBroken(Target::Initiator login) {
  if (login_ != login) return;
  login_.reset();
  suspended_ = true;
  std::erase_if(unanswered_, [](const auto& entry) {
    Request& request = *entry.second;
    request.waiting = true;
    if (IsCommand(request.kind)) request.result.Set(NoLogin());
    return IsCommand(request.kind);
  });
  on_loss_();
}

Duration DiskPath::Latency() const {
  const bool slow = timeline_.now() < slow_until_ && timeline_.OneIn(2);
  return timeline_.UpTo(slow ? slowness_ : target_.most_latency());
}

}  // namespace covey::testing
