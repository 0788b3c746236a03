#include "mds/lock_service.h"

#include <cerrno>
#include <set>

namespace covey::mds {
namespace {

using Lock = LockTable::Lock;

constexpr Duration kCatchUpPatience = 200ms;

StatusOr<Lock> FromProto(ClientId client, const proto::FileLock& lock) {
  if (!proto::FileLock::Type_IsValid(lock.type()) ||
      lock.begin() >= lock.end()) {
    return PosixError(EINVAL);
  }
  return Lock{.owner = {client, lock.owner(), lock.flock()},
              .type = static_cast<LockTable::Type>(lock.type()),
              .bytes = {lock.begin(), lock.end()},
              .pid = lock.pid()};
}

proto::FileLock ToProto(const Lock& lock) {
  proto::FileLock result;
  result.set_flock(lock.owner.flock);
  result.set_type(static_cast<proto::FileLock::Type>(lock.type));
  result.set_begin(lock.bytes.begin);
  result.set_end(lock.bytes.end);
  result.set_pid(lock.pid);
  return result;
}

}  // namespace

Task<StatusOr<proto::Reply>> LockService::Test(std::shared_ptr<Session> session,
                                               proto::FileLock request) {
  CO_ASSIGN_OR_RETURN(const Lock lock, FromProto(session->id(), request));
  co_await ConfirmConflicts(request.inode(), lock);
  proto::Reply reply;
  if (const auto conflict = table_.FindConflict(request.inode(), lock)) {
    *reply.mutable_conflict() = ToProto(*conflict);
    // Another host's process id would name the wrong process here.
    if (sessions_.at(conflict->owner.client)->hello().node() !=
        session->hello().node()) {
      reply.mutable_conflict()->clear_pid();
    }
  }
  co_return reply;
}

Task<StatusOr<proto::Reply>> LockService::Try(std::shared_ptr<Session> session,
                                              proto::FileLock request) {
  CO_ASSIGN_OR_RETURN(const Lock lock, FromProto(session->id(), request));
  co_await ConfirmConflicts(request.inode(), lock);
  if (!session->active()) co_return PosixError(EIO);
  CO_RETURN_IF_ERROR(Set(request.inode(), lock));
  co_return proto::Reply();
}

void LockService::Wait(Session& session, uint64_t call,
                       const proto::FileLock& request) {
  const StatusOr<Lock> lock = FromProto(session.id(), request);
  Status status = lock.ok() ? Set(request.inode(), *lock) : lock.status();
  if (status.ok()) {
    session.Reply(call, proto::Reply());
    return;
  }
  if (ErrnoOf(status) == EAGAIN) {
    status = table_.Wait(request.inode(), {*lock, call});
  }
  if (!status.ok()) session.Reply(call, status);
}

void LockService::Cancel(Session& session, uint64_t call) {
  if (table_.Cancel(session.id(), call)) session.Reply(call, PosixError(EINTR));
}

Status LockService::Restore(const Session& session,
                            const proto::FileLock& held) {
  ASSIGN_OR_RETURN(const Lock lock, FromProto(session.id(), held));
  return Set(held.inode(), lock);
}

void LockService::Evict(ClientId client) {
  LockTable::Woken woken;
  table_.Evict(client, woken);
  Notify(woken);
}

void LockService::Describe(model::InodeId id,
                           proto::Description& description) const {
  const auto add = [&](const Lock& lock, bool waiting) {
    proto::Description::Lock& row = *description.add_locks();
    row.set_node(sessions_.at(lock.owner.client)->hello().node());
    *row.mutable_lock() = ToProto(lock);
    row.set_waiting(waiting);
  };
  for (const Lock& lock : table_.held(id)) add(lock, false);
  for (const auto& waiter : table_.waiting(id)) add(waiter.lock, true);
}

// The kernel tells a client of a last close only after close() has returned.
// Refusing on account of such a lock would show a call's effect late.
Task<> LockService::ConfirmConflicts(model::InodeId id, Lock lock) {
  proto::Question question;
  question.mutable_catch_up();
  std::set<ClientId> asked;
  while (const auto conflict = table_.FindConflict(id, lock)) {
    if (!asked.insert(conflict->owner.client).second) break;
    co_await sessions_.at(conflict->owner.client)
        ->Ask(question, kCatchUpPatience);
  }
}

Status LockService::Set(model::InodeId id, const Lock& lock) {
  LockTable::Woken woken;
  Status status = table_.Set(id, lock, woken);
  Notify(woken);
  return status;
}

void LockService::Notify(const LockTable::Woken& woken) {
  for (const LockTable::Waiter& waiter : woken) {
    sessions_.at(waiter.lock.owner.client)->Reply(waiter.call, proto::Reply());
  }
}

}  // namespace covey::mds
