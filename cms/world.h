#pragma once

#include "base/status.h"
#include "base/task.h"
#include "cms/view.h"

namespace covey::cms {

// What the membership protocol has done for it. No call may call it back before
// returning, or destroy it.
class World {
 public:
  virtual ~World() = default;

  // The message may be lost. Whatever `to` answers goes to OnMessage.
  virtual void Send(const Member& to, const proto::MemberMessage& message) = 0;
  // Nothing more will be sent to that node for now.
  virtual void HangUp(MemberId id) = 0;

  // Removes the keys of `losers` from a quorum device. False if this node's own
  // key has been removed first.
  virtual Task<StatusOr<bool>> Race(uint32_t device, Slots losers) = 0;

  // The roll as it has been decided.
  virtual Task<StatusOr<disk::Roll>> ReadRoll() = 0;
  // Makes `next` the roll, if the roll has the generation just before. Returns
  // the roll in either case. After an error it may or may not have.
  virtual Task<StatusOr<disk::Roll>> Decide(disk::Roll next) = 0;

  virtual void OnView(const View& view) = 0;
  virtual void OnTestimony(const proto::Testimony& testimony) = 0;
  // The state is shutdown or dead now, and nothing more will be called.
  virtual void OnEnded(const Status& why) = 0;
};

}  // namespace covey::cms
