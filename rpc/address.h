#pragma once

#include <cstdint>
#include <string>

#include "base/status.h"
#include "base/unique_fd.h"

namespace covey::rpc {

struct HostPort {
  std::string host;  // Without brackets.
  uint16_t port = 0;
};

// "host:port", with brackets round an IPv6 address, as Connect takes it.
std::string JoinHostPort(const std::string& host, uint16_t port);
StatusOr<HostPort> SplitHostPort(const std::string& address);

// A TCP socket that listens there. The error names the address.
StatusOr<UniqueFd> Listen(const HostPort& address, int backlog);

// Whether it has only the characters of a host's name or address.
bool IsHost(std::string_view host);

}  // namespace covey::rpc
