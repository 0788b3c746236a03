#include "fence/equipment.h"

#include <fcntl.h>
#include <linux/watchdog.h>
#include <sys/ioctl.h>

#include <cerrno>
#include <map>

#include "base/log.h"
#include "base/unique_fd.h"
#include "rpc/endpoint.h"

namespace covey::fence {
namespace {

class LinuxWatchdog final : public Watchdog {
 public:
  LinuxWatchdog(UniqueFd device, Duration timeout)
      : device_(std::move(device)), timeout_(timeout) {}

  Duration timeout() const override { return timeout_; }
  Status Feed() override {
    int unused = 0;
    return ioctl(device_.get(), WDIOC_KEEPALIVE, &unused) == 0
               ? OkStatus()
               : SystemError("it cannot be fed");
  }
  void Disarm() override {
    if (write(device_.get(), "V", 1) == 1) return;
    LogError("%s", SystemError("cannot stop the watchdog").message());
  }

 private:
  const UniqueFd device_;
  const Duration timeout_;
};

class RealEquipment final : public Equipment {
 public:
  explicit RealEquipment(Executor& executor) : executor_(executor) {}

  Task<StatusOr<ProgramResult>> Run(Program program) override {
    return RunProgram(executor_, std::move(program));
  }
  void Launch(Program program) override { LaunchProgram(std::move(program)); }

  StatusOr<std::unique_ptr<Channel>> Connect(
      const std::string& address, const std::string& service,
      const std::string& secret) override {
    std::unique_ptr<rpc::Endpoint>& endpoint = endpoints_[secret];
    if (!endpoint) {
      ASSIGN_OR_RETURN(const auto credentials,
                       rpc::CredentialsFromSecret(secret));
      endpoint = std::make_unique<rpc::Endpoint>(credentials);
    }
    return endpoint->Connect(address, service);
  }

  StatusOr<std::unique_ptr<Watchdog>> StartWatchdog(const std::string& path,
                                                    Duration timeout) override {
    // Opening starts it, and must neither wait nor create anything.
    UniqueFd device(open(path.c_str(), O_WRONLY | O_CLOEXEC | O_NONBLOCK));
    if (!device.valid()) return SystemError("it cannot be opened");
    int seconds = static_cast<int>(timeout / 1s);
    // One with a fixed time-out will do. Nothing is written to anything else.
    if (ioctl(device.get(), WDIOC_SETTIMEOUT, &seconds) != 0 &&
        ioctl(device.get(), WDIOC_GETTIMEOUT, &seconds) != 0) {
      return SystemError("it is no watchdog");
    }
    return std::make_unique<LinuxWatchdog>(std::move(device), seconds * 1s);
  }

 private:
  Executor& executor_;
  std::map<std::string, std::unique_ptr<rpc::Endpoint>> endpoints_;
};

}  // namespace

std::unique_ptr<Equipment> NewRealEquipment(Executor& executor) {
  return std::make_unique<RealEquipment>(executor);
}

}  // namespace covey::fence
