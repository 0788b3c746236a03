#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/runtime.h"
#include "fence/watchdog.h"
#include "node/site.h"
#include "proto/node.pb.h"
#include "volume/dirty_log.h"

namespace covey::node {

// This node's slot, and the record that it keeps there. Others see each change
// once its call has returned.
class Seat final : public fence::OwnRecord, public volume::DirtyLog::Slot {
 public:
  // `registry` may change, and must outlive this.
  Seat(Runtime runtime, Site& host, const disk::Registry& registry,
       const std::string& name, const std::vector<std::string>& addresses);

  // Takes the slot that this name had on this host, if there is one. No other
  // host ever takes it, because only a lock can decide between two that try.
  Status Find(const std::vector<disk::SlotRecord>& records);
  // A slot that has just been claimed for this node.
  Status Take(uint32_t slot);
  std::optional<uint32_t> slot() const override { return slot_; }
  // Until then the record on the disk is that of an earlier process.
  bool written() const { return written_; }

  // All of these require a slot, and that no earlier process can write to it.
  Task<Status> Bid(uint64_t generation);
  Task<Status> Admit(uint64_t generation);
  // Both require that no file I/O of this node is under way.
  Task<Status> Surrender() { return Admit(0); }
  Task<Status> Leave();
  Task<Status> Beat() override { return Publish(/*durably=*/false); }
  Task<StatusOr<proto::Proof>> Prove();

  void set_aims(uint64_t aims) override { record_.set_aims(aims); }
  void set_dirty(const std::vector<volume::Dirty>& dirty) override {
    record_.mutable_dirty()->Assign(dirty.begin(), dirty.end());
  }
  Task<Status> Persist() override { return Publish(/*durably=*/true); }
  const disk::SlotRecord& record() const override { return record_; }
  fence::WatchdogFeeder& watchdog() { return watchdog_; }

 private:
  Task<Status> Mark(disk::Registry::Disk listed, disk::SlotRecord mark);
  Task<Status> Publish(bool durably);

  const Runtime runtime_;
  Site& host_;
  const disk::Registry& registry_;
  fence::WatchdogFeeder watchdog_;
  std::optional<uint32_t> slot_;
  disk::SlotRecord record_;
  bool written_ = false;
};

}  // namespace covey::node
