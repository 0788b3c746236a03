#pragma once

#include <cstdint>
#include <string>

#include "base/status.h"

namespace covey::rpc {

struct HostPort {
  std::string host;  // Without brackets.
  uint16_t port = 0;
};

// "host:port", with brackets round an IPv6 address, as Connect takes it.
std::string JoinHostPort(const std::string& host, uint16_t port);
StatusOr<HostPort> SplitHostPort(const std::string& address);

// Whether it has only the characters of a host's name or address.
bool IsHost(std::string_view host);

}  // namespace covey::rpc
