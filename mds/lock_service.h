#pragma once

#include <memory>

#include "mds/lock_table.h"
#include "mds/session.h"

namespace covey::mds {

// Answers clients' calls about file locks.
class LockService {
 public:
  explicit LockService(const Sessions& sessions) : sessions_(sessions) {}

  Task<StatusOr<proto::Reply>> Test(std::shared_ptr<Session> session,
                                    proto::FileLock request);
  Task<StatusOr<proto::Reply>> Try(std::shared_ptr<Session> session,
                                   proto::FileLock request);
  // Replies itself, once it has the lock or is cancelled.
  void Wait(Session& session, uint64_t call, const proto::FileLock& request);
  void Cancel(Session& session, uint64_t call);
  // A lock that the client had from an earlier server.
  Status Restore(const Session& session, const proto::FileLock& held);
  // Ends its waits, with no reply.
  void Interrupt(ClientId client) { table_.Interrupt(client); }
  void Evict(ClientId client);

  void Describe(model::InodeId id, proto::Description& description) const;

 private:
  // Returns once whatever blocks `lock` is known not to have been closed.
  Task<> ConfirmConflicts(model::InodeId id, LockTable::Lock lock);
  Status Set(model::InodeId id, const LockTable::Lock& lock);
  void Notify(const LockTable::Woken& woken);

  const Sessions& sessions_;
  LockTable table_;
};

}  // namespace covey::mds
