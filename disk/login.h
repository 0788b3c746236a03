#pragma once

#include "base/runtime.h"
#include "base/status.h"
#include "base/task.h"

namespace covey::disk {

// The connection to a disk that this process reaches over the network itself.
//
// It is never made again unasked: writes that were replayed after a pause could
// land on another node's newer data. So when it breaks every request fails,
// unless an owner has called Keep.
class Login {
 public:
  virtual ~Login() = default;

  // From now on, requests that are unanswered when the connection breaks, and
  // later ones, wait for the calls below. `on_loss` is called at each break.
  // The calls of Reservations never wait.
  virtual void Keep(Callback on_loss) = 0;

  // Logs in again, unless it is logged in. Reads go on at once; writes and
  // flushes still wait. A new login has no key. Fails if another disk answers.
  virtual Task<Status> Renew() = 0;
  // Sends the writes and flushes that wait. Requires: Renew has succeeded.
  virtual void ResumeWrites() = 0;
  // Fails every request that waits, with EIO. None of them is ever sent.
  virtual void FailWaiting() = 0;

  // Whether writes wait.
  virtual bool suspended() const = 0;
};

}  // namespace covey::disk
