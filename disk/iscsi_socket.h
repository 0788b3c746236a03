#pragma once

#include <memory>
#include <string>

#include "absl/functional/function_ref.h"
#include "base/runtime.h"
#include "base/status.h"
#include "disk/iscsi_url.h"

struct iscsi_context;

namespace covey::disk {

// A target that says nothing for this long, even when asked, is taken for dead.
constexpr Duration kLongestSilence = 15s;

// How much of the target's data the kernel takes in while this process is
// stopped. tgt answers a reset only when it has sent every earlier answer, so a
// node that asked for more and then stopped could not be fenced.
constexpr size_t kMostUnreadBytes = size_t{2} << 20;

struct DestroyContext {
  void operator()(iscsi_context* context) const;
};
using IscsiContext = std::unique_ptr<iscsi_context, DestroyContext>;

// Connects and logs in as a new session, which never reconnects. Blocks, and
// gives up soon after `patient` returns false. Errors continue a sentence that
// starts with the URL.
StatusOr<IscsiContext> LogIn(const IscsiUrl& url, const std::string& initiator,
                             absl::FunctionRef<bool()> patient);

// Ends the session politely, if the target answers at once.
void LogOut(IscsiContext context);

// Lets libiscsi act on the events of poll(2). Fails if the connection broke.
Status ServiceSocket(iscsi_context* context, int events);

// Whether the target's address is one of the loopback network.
bool IsLoopback(iscsi_context* context);

}  // namespace covey::disk
