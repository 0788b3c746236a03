#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/buffer.h"
#include "disk/reservations.h"
#include "proto/disk.pb.h"
#include "tests/cells/timeline.h"

namespace covey::testing {

enum class DiskKind : uint8_t {
  kPlain,   // An image file: no reservations, and a host sees its nodes' locks.
  kIscsi,   // Reservations, and each process logs in by itself.
  kKernel,  // Reservations, and each host is one initiator for good.
};

// Faults for the simulation to find, which show that it can.
enum class PlantedBug : uint8_t {
  kNone,
  kBlindSwap,   // The roll is replaced without being compared.
  kHastyDrain,  // Drain does not wait for queued writes.
};

// The blocks of a disk, behind a volatile write cache.
class Platter {
 public:
  void Read(uint64_t offset_bytes, const Buffer& into) const;
  void Write(uint64_t offset_bytes, const std::vector<Buffer>& parts);
  void Flush() { older_.clear(); }
  // Each block is left as it was at some time since the last flush.
  void LoseCache(Random& random);

 private:
  std::map<uint64_t, std::string> blocks_;
  std::map<uint64_t, std::vector<std::string>> older_;
};

// What a shared disk holds, at the far end of every node's DiskPort. All of it
// takes effect at once.
class Target {
 public:
  using Initiator = uint64_t;

  // The roll, as Disk Paxos leaves it on one disk.
  struct Ballots {
    uint64_t promised = 0;
    uint64_t accepted = 0;
    disk::Roll value;
  };

  Target(Timeline& timeline, std::string name, DiskKind kind, PlantedBug bug);

  Timeline& timeline() const { return timeline_; }
  const std::string& name() const { return name_; }
  DiskKind kind() const { return kind_; }
  PlantedBug bug() const { return bug_; }
  Duration most_latency() const { return most_latency_; }

  std::vector<disk::SlotRecord>& slots() { return slots_; }
  Ballots& ballots() { return ballots_; }
  Platter& platter() { return platter_; }
  disk::Registry& registry() { return registry_; }

  // For that long it fails every request, and takes no login.
  void GoDown(Duration time) { down_until_ = timeline_.now() + time; }
  bool down() const { return timeline_.now() < down_until_; }

  // A new login, which has no key.
  Initiator LogIn();
  void LogOut(Initiator initiator) { logins_.erase(initiator); }
  bool IsLoggedIn(Initiator initiator) const;

  // As disk::Reservations.
  disk::Reservations::State ReadKeys() const;
  Status Register(Initiator initiator, uint64_t key);
  Status Unregister(Initiator initiator, uint64_t key);
  Status Reserve(Initiator initiator, uint64_t key);
  Status Preempt(Initiator initiator, uint64_t key, uint64_t victim);
  Status CheckMayWrite(Initiator initiator) const;

  // Takes a write that has been let in. It lands after `delay`, whatever
  // becomes of its writer's key.
  void Queue(const Process& writer, Duration delay, Callback land);
  Duration TimeToDrain() const;
  bool HasQueued(const Process& writer) const;
  // What it has queued never lands.
  void Discard(const Process& writer);

  // Forgets its logins, its keys, its queue and some of its write cache.
  void Restart();

 private:
  struct Queued {
    const Process* writer;
    Duration due;
  };

  bool HasKey(Initiator initiator, uint64_t key) const;

  Timeline& timeline_;
  const std::string name_;
  const DiskKind kind_;
  const PlantedBug bug_;
  const Duration most_latency_;
  std::vector<disk::SlotRecord> slots_;
  Ballots ballots_;
  Platter platter_;
  disk::Registry registry_;
  Duration down_until_ = {};
  Initiator last_login_ = 0;
  std::set<Initiator> logins_;
  std::map<Initiator, uint64_t> keys_;
  std::optional<Initiator> holder_;
  uint64_t last_write_ = 0;
  std::map<uint64_t, Queued> queue_;
};

}  // namespace covey::testing
