#pragma once

#include "gate/exports.h"
#include "gate/http_server.h"

namespace covey::gate {

// Answers one request of NATALIE.
Task<Page> ServeNatalie(Exports& exports, Form form);

// The page for any request that has failed. `why` stays text.
Page ErrorPage(int code, const std::string& why);

}  // namespace covey::gate
