#pragma once

#include <cstdint>

namespace covey::rpc {

// How far a peer may fall behind before its channel is closed with ENOBUFS.
constexpr uint64_t kMaxBacklogBytes = uint64_t{256} << 20;

// Bytes are those of the messages, without gRPC's, TLS's and TCP's framing.
struct Traffic {
  uint64_t bytes_sent = 0;
  uint64_t bytes_received = 0;
  // The gRPC messages that carried `bytes_sent`.
  uint64_t batches_sent = 0;
};

}  // namespace covey::rpc
