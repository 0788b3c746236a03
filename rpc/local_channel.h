#pragma once

#include <memory>
#include <utility>

#include "base/transport.h"

namespace covey::rpc {

// The two ends of a stream inside one process, by which a node reaches its own
// server. They may be started on different executors and threads. They close
// with the same errors as an Endpoint's channels: ESHUTDOWN when the other end
// is destroyed, EMSGSIZE and ENOBUFS.
std::pair<std::unique_ptr<Channel>, std::unique_ptr<Channel>>
MakeLocalChannels();

}  // namespace covey::rpc
