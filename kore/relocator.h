// Moves a live server to another node.
//
// A move is one pass of the recovery engine, with the target elected in
// advance, so the two share their commit points and the target's whole half:
//   celldown     the source prepares, and the target makes a prototype server
//   gather       every client is detargeted, and the source bags its state
//   reconstruct  the target unbags it, with the clients' manifests
//   retarget     the clients go on, with the target
#pragma once

#include <map>
#include <optional>

#include "corpse/subsystem.h"

namespace covey::kore {

using corpse::Election;
using corpse::Pass;

// A subsystem whose servers can move.
class Movable : public corpse::Subsystem {
 public:
  // On the source: does whatever can be done before programs must pause. Fails
  // unless it runs the server of that epoch.
  virtual Task<Status> Prepare(uint64_t object, uint64_t epoch) = 0;
  // On the target: fails if it cannot be the server.
  virtual Task<Status> MakePrototype(uint64_t object) = 0;
  // On the source: stops the server of that epoch, if it still runs. Returns
  // one more part for Reconstruct.
  virtual Task<std::string> Bag(uint64_t object, uint64_t epoch) = 0;
};

class Relocator {
 public:
  explicit Relocator(cms::MemberId self)
      : mover_(self, *this), mender_(*this) {}

  // `id` is what the engine knows it by. It must outlive this.
  void Register(uint32_t id, Movable& subsystem) {
    subsystems_[id] = &subsystem;
  }

  // For the pass that moves, whose request is a proto::Move.
  corpse::Subsystem& mover() { return mover_; }
  // For the first pass of recovery. A client that has left its server cannot go
  // back, so this stops the source of a move that was cut short, and the later
  // passes find the object a server as if that one had failed.
  corpse::Subsystem& mender() { return mender_; }

 private:
  class Mover final : public corpse::Subsystem {
   public:
    Mover(cms::MemberId self, Relocator& owner) : self_(self), owner_(owner) {}

    Task<std::string> CastVote(const Pass& pass) override;
    std::vector<Election> Elect(
        const Pass& pass, const std::vector<corpse::Vote>& votes) override;
    Task<std::vector<std::string>> Gather(const Pass& pass,
                                          const Election& election) override;
    Task<Status> Reconstruct(const Pass& pass, const Election& election,
                             std::vector<std::string> parts) override;
    std::string Instantiate(const Election& election) override;
    void Retarget(const Election& election) override;
    Task<> Abort() override;

   private:
    Movable& movable() const {
      return *owner_.subsystems_.at(move_.subsystem());
    }
    // As the subsystem that moves knows it.
    Election Translate(Election election) const;

    const cms::MemberId self_;
    Relocator& owner_;
    proto::Move move_;
  };

  class Mender final : public corpse::Subsystem {
   public:
    explicit Mender(Relocator& owner) : owner_(owner) {}

    Task<std::string> CastVote(const Pass& pass) override;
    std::vector<Election> Elect(
        const Pass& pass, const std::vector<corpse::Vote>& votes) override;
    Task<> Complete(const std::vector<Election>& elections) override;
    // Only now is it known that the source has been told too.
    void Finish() override { owner_.unfinished_.reset(); }

   private:
    Relocator& owner_;
  };

  std::map<uint32_t, Movable*> subsystems_;
  // This node has detargeted for it, and not retargeted.
  std::optional<proto::Move> unfinished_;
  Mover mover_;
  Mender mender_;
};

}  // namespace covey::kore
