// Linked only under ThreadSanitizer. Debian's gRPC is not built for that, so it
// cannot see that an operation is started before its tag leaves the completion
// queue. These stand in front of gRPC's own functions, and show it that order.

#include <dlfcn.h>
#include <grpc/grpc.h>

#include <array>
#include <atomic>
#include <cstdint>

namespace {

std::atomic<uint64_t>& ClockOf(void* tag) {
  static std::array<std::atomic<uint64_t>, 4093> clocks;
  return clocks[reinterpret_cast<uintptr_t>(tag) % clocks.size()];
}

template <typename Function>
Function* Real(Function* /*ours*/, const char* symbol) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, symbol));
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming)

// Every call, request for a call and alarm begins with this.
bool grpc_cq_begin_op(grpc_completion_queue* cq, void* tag) {
  static auto* const real =
      Real(grpc_cq_begin_op, "_Z16grpc_cq_begin_opP21grpc_completion_queuePv");
  ClockOf(tag).fetch_add(1, std::memory_order_release);
  return real(cq, tag);
}

grpc_event grpc_completion_queue_next(grpc_completion_queue* cq,
                                      gpr_timespec deadline, void* reserved) {
  static auto* const real =
      Real(grpc_completion_queue_next, "grpc_completion_queue_next");
  const grpc_event event = real(cq, deadline, reserved);
  if (event.type == GRPC_OP_COMPLETE) {
    (void)ClockOf(event.tag).load(std::memory_order_acquire);
  }
  return event;
}

// NOLINTEND(readability-identifier-naming)
