// Reservations as devices offer them, and what turns those into Reservations.
#pragma once

#include <memory>
#include <string>

#include "base/future.h"
#include "disk/reservations.h"
#include "disk/scsi.h"

namespace covey::disk {

// Each call is the device's command of that name, with all its quirks. One that
// the device does not know fails with EOPNOTSUPP.
class ReservationCommands {
 public:
  virtual ~ReservationCommands() = default;

  virtual Task<StatusOr<Reservations::State>> Read() = 0;
  virtual Task<Status> Register(uint64_t key) = 0;
  virtual Task<Status> Unregister(uint64_t key) = 0;
  virtual Task<Status> Reserve(uint64_t key) = 0;
  // Also a conflict if nobody has the key `victim`.
  virtual Task<Status> Preempt(uint64_t key, uint64_t victim, bool abort) = 0;
  // Given that `key` is on the disk: a conflict unless it is this initiator's.
  virtual Task<Status> CheckOwnKey(uint64_t key) = 0;
  // Returns once the commands of preempted initiators are over.
  virtual Task<Status> Reset() = 0;

  // Whether Register makes one registration for each of several paths.
  virtual bool has_many_paths() const { return false; }
};

// The commands for whatever can carry SCSI.
class ScsiReservationCommands : public ReservationCommands {
 public:
  Task<StatusOr<Reservations::State>> Read() override;
  Task<Status> Register(uint64_t key) override;
  Task<Status> Unregister(uint64_t key) override;
  Task<Status> Reserve(uint64_t key) override;
  Task<Status> Preempt(uint64_t key, uint64_t victim, bool abort) override;
  Task<Status> CheckOwnKey(uint64_t key) override;

 protected:
  virtual Future<Status> Run(scsi::Command command) = 0;

 private:
  Task<Status> ChangeKey(scsi::Action action, uint64_t from, uint64_t to);
};

// Errors start with `name`. If `read_only`, all but Read fails.
std::unique_ptr<Reservations> NewReservations(
    std::string name, bool read_only,
    std::unique_ptr<ReservationCommands> commands);

}  // namespace covey::disk
