#include "mds/lock_table.h"

#include <algorithm>
#include <cerrno>
#include <set>

namespace covey::mds {
namespace {

using Lock = LockTable::Lock;
using Type = LockTable::Type;

bool Conflict(const Lock& held, const Lock& wanted) {
  return wanted.type != Type::kNone && held.owner != wanted.owner &&
         held.owner.flock == wanted.owner.flock &&
         held.bytes.Overlaps(wanted.bytes) &&
         (held.type == Type::kWrite || wanted.type == Type::kWrite);
}

const Lock* FirstConflict(const std::vector<Lock>& locks, const Lock& wanted) {
  const auto it = std::ranges::find_if(
      locks, [&](const Lock& held) { return Conflict(held, wanted); });
  return it == locks.end() ? nullptr : &*it;
}

}  // namespace

std::optional<Lock> LockTable::FindConflict(model::InodeId id,
                                            const Lock& lock) const {
  const auto it = files_.find(id);
  const Lock* found =
      it == files_.end() ? nullptr : FirstConflict(it->second.held, lock);
  return found == nullptr ? std::nullopt : std::optional(*found);
}

Status LockTable::Set(model::InodeId id, const Lock& lock, Woken& woken) {
  File& file = files_[id];
  if (lock.type != Type::kNone && file.held.size() >= kMaxLocks) {
    return PosixError(ENOLCK);
  }
  const bool blocked = FirstConflict(file.held, lock) != nullptr;
  if (!blocked) {
    Place(file, lock);
  } else if (lock.owner.flock) {
    // flock gives up the old lock first, so two that upgrade do not deadlock.
    Place(file, {.owner = lock.owner, .bytes = lock.bytes});
  }
  Wake(file, woken);
  if (file.held.empty()) files_.erase(id);
  return blocked ? PosixError(EAGAIN) : OkStatus();
}

Status LockTable::Wait(model::InodeId id, const Waiter& waiter) {
  File& file = files_[id];
  if (file.waiting.size() >= kMaxLocks) return PosixError(ENOLCK);
  if (!waiter.lock.owner.flock && WouldDeadlock(file, waiter.lock)) {
    return PosixError(EDEADLK);
  }
  file.waiting.push_back(waiter);
  return OkStatus();
}

bool LockTable::Cancel(tokens::ClientId client, uint64_t call) {
  size_t erased = 0;
  for (auto& [id, file] : files_) {
    erased += std::erase_if(file.waiting, [&](const Waiter& waiter) {
      return waiter.lock.owner.client == client && waiter.call == call;
    });
  }
  return erased > 0;
}

void LockTable::Interrupt(tokens::ClientId client) {
  for (auto& [id, file] : files_) {
    std::erase_if(file.waiting, [&](const Waiter& waiter) {
      return waiter.lock.owner.client == client;
    });
  }
}

void LockTable::Evict(tokens::ClientId client, Woken& woken) {
  Interrupt(client);
  for (auto& [id, file] : files_) {
    std::erase_if(file.held, [&](const Lock& lock) {
      return lock.owner.client == client;
    });
    Wake(file, woken);
  }
  std::erase_if(files_, [](const auto& e) { return e.second.held.empty(); });
}

std::vector<Lock> LockTable::held(model::InodeId id) const {
  const auto it = files_.find(id);
  return it == files_.end() ? std::vector<Lock>() : it->second.held;
}

std::vector<LockTable::Waiter> LockTable::waiting(model::InodeId id) const {
  const auto it = files_.find(id);
  return it == files_.end() ? std::vector<Waiter>() : it->second.waiting;
}

void LockTable::Place(File& file, Lock lock) {
  const Range asked = lock.bytes;
  std::vector<Lock> result;
  for (const Lock& old : file.held) {
    const bool touches =
        old.bytes.begin <= asked.end && asked.begin <= old.bytes.end;
    if (old.owner != lock.owner || !touches) {
      result.push_back(old);
    } else if (old.type == lock.type) {
      lock.bytes = {std::min(lock.bytes.begin, old.bytes.begin),
                    std::max(lock.bytes.end, old.bytes.end)};
    } else {
      for (const Range rest : {Range{old.bytes.begin, asked.begin},
                               Range{asked.end, old.bytes.end}}) {
        if (!rest.empty()) result.emplace_back(old).bytes = rest;
      }
    }
  }
  if (lock.type != Type::kNone) result.push_back(lock);
  // In order, so that F_GETLK reports the first lock that is in the way.
  std::ranges::sort(result, {}, [](const Lock& l) {
    return std::pair(l.bytes.begin, l.owner);
  });
  file.held = std::move(result);
}

void LockTable::Wake(File& file, Woken& woken) {
  // A lock that is granted may weaken one that blocked an earlier waiter.
  for (auto it = file.waiting.begin(); it != file.waiting.end();) {
    if (FirstConflict(file.held, it->lock) != nullptr) {
      ++it;
      continue;
    }
    Place(file, it->lock);
    woken.push_back(*it);
    file.waiting.erase(it);
    it = file.waiting.begin();
  }
}

void LockTable::AddBlockers(const File& file, const Lock& lock,
                            std::vector<Owner>& blockers) {
  for (const Lock& held : file.held) {
    if (Conflict(held, lock)) blockers.push_back(held.owner);
  }
}

bool LockTable::WouldDeadlock(const File& file, const Lock& lock) const {
  std::vector<Owner> blockers;
  AddBlockers(file, lock, blockers);
  std::set<Owner> seen;
  while (!blockers.empty()) {
    const Owner owner = blockers.back();
    blockers.pop_back();
    if (owner == lock.owner) return true;
    if (!seen.insert(owner).second) continue;
    for (const auto& [id, other] : files_) {
      for (const Waiter& waiter : other.waiting) {
        if (waiter.lock.owner == owner)
          AddBlockers(other, waiter.lock, blockers);
      }
    }
  }
  return false;
}

}  // namespace covey::mds
