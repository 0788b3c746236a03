// The two servers that stand outside any cluster. Each runs until it gets
// SIGINT, SIGTERM or SIGHUP. Call them before making any thread.
#pragma once

#include "gate/config.h"

namespace covey::gate {

// Makes `folder`, and its file "secret", if they are not there.
Status RunArbiter(const rpc::HostPort& listen, const std::string& folder);

// Whatever it has shut out stays so when it ends. `open` is as in Group::Boot.
Status RunGate(const Config& config, bool open);

}  // namespace covey::gate
