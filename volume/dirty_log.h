#pragma once

#include <map>

#include "base/future.h"
#include "base/range_set.h"
#include "base/shared_mutex.h"
#include "volume/layout.h"

namespace covey::volume {

using Dirty = disk::SlotRecord::Dirty;

// The bytes that `dirty` names.
RangeSet BytesOf(const Dirty& dirty);
// Whether a master has made those equal on all legs since.
bool IsSettled(const Registry::Volume& volume, uint32_t slot,
               const Dirty& dirty);

// The regions of mirrors in which this node may have left the legs unequal. It
// keeps them in its own slot, so a write costs no message.
class DirtyLog {
 public:
  // A region is forgotten once it has had no write for this long, or twice
  // that.
  static constexpr Duration kIdle = 5s;

  class Slot {
   public:
    virtual ~Slot() = default;
    virtual const disk::SlotRecord& record() const = 0;
    // It goes to the disks with each later write of the slot.
    virtual void set_dirty(const std::vector<Dirty>& dirty) = 0;
    virtual Task<Status> Persist() = 0;
  };

  // One write, from before it is sent until it has ended.
  class Mark {
   public:
    Mark(DirtyLog& log, uint32_t volume_id, uint64_t volume_bytes, Range bytes);
    Mark(const Mark&) = delete;
    Mark& operator=(const Mark&) = delete;
    ~Mark();

    Task<Status> MakeDurable() const;
    // The write has failed, so its regions stay until a master has seen them.
    void Keep() { kept_ = true; }

   private:
    DirtyLog& log_;
    const uint32_t volume_id_;
    Range regions_;
    uint64_t needed_commit_ = 0;
    bool kept_ = false;
  };

  DirtyLog(Executor& executor, Slot& slot) : slot_(slot), scope_(executor) {}

  // A new incarnation begins. What the slot has is of earlier ones, and is kept
  // until `registry` says that it is settled. Requires: no Mark is left.
  void Inherit(const Registry& registry, uint32_t slot);
  void ForgetSettled(const Registry& registry, uint32_t slot);
  const std::vector<Dirty>& inherited() const { return inherited_; }

  // Takes stock of a volume's regions, and returns whether any of them is idle.
  // With `now` it need not have been so at the last call.
  bool FindIdle(uint32_t volume_id, bool now);
  // Requires: the volume has been flushed since FindIdle.
  void ForgetIdle(uint32_t volume_id);

 private:
  struct Region {
    uint64_t commit = 0;  // The first that has it.
    int writers = 0;
    int quiet = 0;  // How often FindIdle has found it with no write since.
  };
  struct Marks {
    uint64_t region_bytes = 0;
    std::map<uint64_t, Region> regions;
  };

  bool Add(Marks& marks, Range regions);
  void MarkAhead(Marks& marks, uint64_t last, uint64_t volume_bytes);
  void Post();
  Task<Status> Commit(uint64_t wanted);

  Slot& slot_;
  std::vector<Dirty> inherited_;
  std::map<uint32_t, Marks> volumes_;
  uint64_t started_ = 0;  // Both count commits.
  uint64_t finished_ = 0;
  SharedMutex committing_;
  Scope scope_;
};

}  // namespace covey::volume
