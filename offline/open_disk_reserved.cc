#include "offline/open_disk_reserved.h"

#include <set>

namespace covey::offline {
namespace {

uint64_t NewToolKey(Random& random) {
  return disk::kToolKeyPrefix | (random.Next() & UINT32_MAX);
}

}  // namespace

Task<StatusOr<bool>> HasKeys(disk::Disk& disk) {
  if (disk.reservations() == nullptr) co_return false;
  CO_ASSIGN_OR_RETURN(const auto state, co_await disk.reservations()->Read());
  co_return !state.keys.empty();
}

Task<Status> CheckNoKeys(disk::Disk& disk) {
  CO_ASSIGN_OR_RETURN(const bool has_keys, co_await HasKeys(disk));
  co_return has_keys
      ? PosixError(EBUSY,
                   "has the reservation keys of hosts that may be using it")
      : OkStatus();
}

Task<Status> WithKey(Random& random, disk::Disk& disk, Task<Status> work) {
  CO_ASSIGN_OR_RETURN(const bool reserved, co_await HasKeys(disk));
  const uint64_t key = NewToolKey(random);
  const Status registered =
      reserved ? co_await disk.reservations()->Register(key) : OkStatus();
  // A host has one key on a kernel device, and if a node has that it will do.
  if (ErrnoOf(registered) == EBUSY) co_return co_await work;
  CO_RETURN_IF_ERROR(registered);
  Status status = co_await work;
  // A node that has formed the cluster meanwhile has removed the key itself.
  if (reserved) (co_await disk.reservations()->Unregister(key)).IgnoreError();
  co_return status;
}

Task<StatusOr<std::optional<uint64_t>>> TakeOverKeys(Random& random,
                                                     disk::Disk& disk) {
  CO_ASSIGN_OR_RETURN(const bool has_keys, co_await HasKeys(disk));
  if (!has_keys) co_return std::optional<uint64_t>();

  disk::Reservations& reservations = *disk.reservations();
  const uint64_t key = NewToolKey(random);
  CO_RETURN_IF_ERROR(co_await reservations.Register(key));
  CO_ASSIGN_OR_RETURN(const auto state, co_await reservations.Read());
  // Without a reservation, to lose its key would not stop a node.
  if (!state.holder) CO_RETURN_IF_ERROR(co_await reservations.Reserve(key));
  for (const uint64_t victim : std::set(state.keys.begin(), state.keys.end())) {
    if (victim == key) continue;
    CO_RETURN_IF_ERROR(co_await reservations.Preempt(key, victim));
  }
  CO_RETURN_IF_ERROR(co_await reservations.Drain());
  co_return std::optional(key);
}

}  // namespace covey::offline
