// Assertions about Status and StatusOr.
#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "base/status.h"

namespace covey::testing {

inline const Status& StatusOf(const Status& status) { return status; }
template <typename T>
const Status& StatusOf(const StatusOr<T>& result) {
  return result.status();
}

MATCHER(IsOk, "succeeds") {
  *result_listener << StatusOf(arg);
  return StatusOf(arg).ok();
}

MATCHER_P(FailsWith, error, "") {
  *result_listener << StatusOf(arg);
  return ErrnoOf(StatusOf(arg)) == error;
}

MATCHER_P(FailsSaying, text, "") {
  *result_listener << StatusOf(arg);
  return !StatusOf(arg).ok() &&
         MessageOf(StatusOf(arg)).find(text) != std::string::npos;
}

}  // namespace covey::testing

#define EXPECT_OK(...) \
  EXPECT_EQ(::covey::testing::StatusOf(__VA_ARGS__), ::absl::OkStatus())
#define ASSERT_OK(...) \
  ASSERT_EQ(::covey::testing::StatusOf(__VA_ARGS__), ::absl::OkStatus())
#define ASSERT_OK_AND_ASSIGN(target, ...)             \
  auto COVEY_JOIN(result_, __LINE__) = (__VA_ARGS__); \
  ASSERT_OK(COVEY_JOIN(result_, __LINE__));           \
  target = *std::move(COVEY_JOIN(result_, __LINE__))  // NOLINT: a declaration.
