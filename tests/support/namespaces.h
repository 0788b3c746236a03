#pragma once

#include <gtest/gtest.h>

#include "base/status.h"

namespace covey::testing {

// Moves this process into new mount and network namespaces, so that nothing it
// mounts or listens on is seen outside. Only loopback is there, and it is up.
// Requires: root, and no other thread yet, as threads would stay behind.
Status EnterPrivateNamespaces();

// Does that before the first test, or ends the program with a failure. Give one
// to ::testing::AddGlobalTestEnvironment.
class PrivateNamespaces : public ::testing::Environment {
 public:
  void SetUp() override;
};

}  // namespace covey::testing
