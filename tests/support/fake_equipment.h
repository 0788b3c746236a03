#pragma once

#include <cerrno>
#include <functional>
#include <vector>

#include "fence/equipment.h"

namespace covey::testing {

// A host that has only the programs which a test gives it.
class FakeEquipment : public fence::Equipment {
 public:
  Task<StatusOr<ProgramResult>> Run(Program program) override {
    if (!run) co_return PosixError(ENOENT);
    co_return run(program);
  }
  void Launch(Program program) override {
    launched.push_back(std::move(program));
  }
  StatusOr<std::unique_ptr<Channel>> Connect(const std::string&,
                                             const std::string&,
                                             const std::string&) override {
    return PosixError(ENETUNREACH);
  }
  StatusOr<std::unique_ptr<fence::Watchdog>> StartWatchdog(const std::string&,
                                                           Duration) override {
    return PosixError(ENOENT);
  }

  std::function<ProgramResult(const Program&)> run;
  std::vector<Program> launched;
};

}  // namespace covey::testing
