#pragma once

#include <map>
#include <optional>
#include <vector>

#include "base/range_set.h"
#include "base/status.h"
#include "model/limits.h"
#include "tokens/token_server.h"

namespace covey::mds {

// The fcntl and flock locks of one filesystem, and who waits for them. No I/O.
class LockTable {
 public:
  // For one file. Beyond it a request gives ENOLCK.
  static constexpr size_t kMaxLocks = 10'000;

  enum class Type : uint8_t { kNone, kRead, kWrite };

  struct Owner {
    tokens::ClientId client = 0;
    uint64_t id = 0;
    bool flock = false;  // The two kinds of lock ignore each other.

    auto operator<=>(const Owner&) const = default;
  };
  struct Lock {
    Owner owner;
    Type type = Type::kNone;
    Range bytes;
    uint32_t pid = 0;

    bool operator==(const Lock&) const = default;
  };
  struct Waiter {
    Lock lock;
    uint64_t call = 0;
  };
  // Waiters that now have their locks.
  using Woken = std::vector<Waiter>;

  std::optional<Lock> FindConflict(model::InodeId id, const Lock& lock) const;
  // Takes, changes or drops a lock. EAGAIN if another is in the way.
  Status Set(model::InodeId id, const Lock& lock, Woken& woken);
  // Queues a lock that Set refused. EDEADLK if it could never be granted.
  Status Wait(model::InodeId id, const Waiter& waiter);
  // Returns whether that call was waiting.
  bool Cancel(tokens::ClientId client, uint64_t call);
  void Interrupt(tokens::ClientId client);
  void Evict(tokens::ClientId client, Woken& woken);

  std::vector<Lock> held(model::InodeId id) const;
  std::vector<Waiter> waiting(model::InodeId id) const;

 private:
  struct File {
    std::vector<Lock> held;
    std::vector<Waiter> waiting;
  };

  static void Place(File& file, Lock lock);
  static void Wake(File& file, Woken& woken);
  // The owners whose locks are in the way of `lock`.
  static void AddBlockers(const File& file, const Lock& lock,
                          std::vector<Owner>& blockers);
  bool WouldDeadlock(const File& file, const Lock& lock) const;

  std::map<model::InodeId, File> files_;
};

}  // namespace covey::mds
