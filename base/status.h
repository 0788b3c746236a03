// Errors that carry an errno, and the macros that pass them up.
#pragma once

#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "absl/status/statusor.h"

namespace covey {

using absl::OkStatus;
using absl::Status;
using absl::StatusOr;

// An error that programs will see as `error`. `message` defaults to its text.
Status PosixError(int error, std::string_view message = {});

// The error of a failed system call: "`what`: <the text of errno>".
Status SystemError(std::string_view what);

// 0 for success, and EIO for an error that names no errno.
int ErrnoOf(const Status& status);

// Puts "`context`: " before the message of an error, and keeps its errno.
Status Annotate(const Status& status, std::string_view context);

inline std::string MessageOf(const Status& status) {
  return std::string(status.message());
}

[[noreturn]] void CheckFailed(const char* condition, const char* file,
                              int line);

}  // namespace covey

// Aborts, in every build. For what only a bug of ours can cause.
#define COVEY_CHECK(condition) \
  ((condition) ? void() : ::covey::CheckFailed(#condition, __FILE__, __LINE__))

#define RETURN_IF_ERROR(...) COVEY_IF_ERROR(return, __VA_ARGS__)
#define CO_RETURN_IF_ERROR(...) COVEY_IF_ERROR(co_return, __VA_ARGS__)
#define ASSIGN_OR_RETURN(target, ...) \
  COVEY_ASSIGN_OR(return, COVEY_JOIN(result_, __LINE__), target, __VA_ARGS__)
#define CO_ASSIGN_OR_RETURN(target, ...) \
  COVEY_ASSIGN_OR(co_return, COVEY_JOIN(result_, __LINE__), target, __VA_ARGS__)

// NOLINTBEGIN(bugprone-macro-parentheses): keywords and declarations.
#define COVEY_JOIN_TOKENS(a, b) a##b
#define COVEY_JOIN(a, b) COVEY_JOIN_TOKENS(a, b)
#define COVEY_IF_ERROR(leave, ...)                                 \
  do {                                                             \
    if (::absl::Status if_error = (__VA_ARGS__); !if_error.ok()) { \
      leave if_error;                                              \
    }                                                              \
  } while (false)
#define COVEY_ASSIGN_OR(leave, result, target, ...)   \
  auto result = (__VA_ARGS__);                        \
  if (!result.ok()) leave std::move(result).status(); \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)
