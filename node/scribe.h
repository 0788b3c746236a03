#pragma once

#include "base/shared_mutex.h"
#include "node/site.h"

namespace covey::node {

// Makes this node's writes of the registry, one at a time. Each goes on though
// its incarnation ends, so the node must not say that it has stopped until
// then.
class Scribe {
 public:
  Scribe(Executor& executor, Site& site) : site_(site), scope_(executor) {}

  // As in Home and Site.
  Future<StatusOr<disk::Registry>> Write(disk::Registry registry,
                                         uint64_t term) {
    return Start(scope_,
                 InTurn(site_.home().WriteRegistry(std::move(registry), term)));
  }
  Future<StatusOr<disk::Registry>> Level() {
    return Start(scope_, InTurn(site_.home().LevelRegistry()));
  }
  Future<Status> Mend() { return Start(scope_, InTurn(site_.Mend())); }

  Task<> WaitUntilIdle() {
    const SharedMutex::Lock lock(turn_, SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
  }

 private:
  template <typename T>
  Task<T> InTurn(Task<T> work) {
    const SharedMutex::Lock lock(turn_, SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
    co_return co_await work;
  }

  Site& site_;
  SharedMutex turn_;
  Scope scope_;
};

}  // namespace covey::node
