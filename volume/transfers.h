// I/O on the copies of a range, with all disks at work at once. None of it is
// coordinated with other nodes.
#pragma once

#include "volume/geometry.h"

namespace covey::volume {

// Why each of those disks has failed a write or a flush. By UUID.
using Faults = std::map<std::string, Status>;
// The first, or success. A reservation's refusal outranks the rest.
Status ErrorOf(const Faults& faults);
Uuids UuidsOf(const Faults& faults);

// Each call requires its range to be in the volume, and keeps `geometry` alive.
struct Transfers {
  enum class Compare : uint8_t { kNo, kReport, kMend };
  struct Reconciled {
    void Add(Reconciled other) {
      read.Update(other.read);
      faults.merge(other.faults);
      differing_bytes += other.differing_bytes;
    }

    Status read;
    Faults faults = {};
    uint64_t differing_bytes = 0;  // Among the copies that are not stale.
  };

  // From any current copy that can be read: they take turns by the MiB, unless
  // `spread` is false. This and Reconcile give EAGAIN while they are in doubt.
  Task<Status> Read(uint64_t offset_bytes, Buffer into, bool spread) const;
  Task<Faults> Write(uint64_t offset_bytes, std::vector<Buffer> parts) const;
  Task<Faults> Flush() const;
  // Reads the first current copy, and writes it over the stale ones. With kMend
  // it does so to every other that differs, or cannot be read.
  // Requires: nobody else writes that range meanwhile.
  Task<Reconciled> Reconcile(uint64_t offset_bytes, Buffer into,
                             Compare compare) const;

  Executor& executor;
  std::shared_ptr<const Geometry> geometry;
  // These fail at once: they may never answer.
  Uuids dropped = {};
};

}  // namespace covey::volume
