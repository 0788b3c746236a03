#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>

#include "base/future.h"
#include "disk/login.h"
#include "tests/cells/target.h"

namespace covey::testing {

// Carries one process's requests to a Target. A request leaves the process some
// time after it is made, so a pause can come between a check of the lease and
// the write that it was for. It must outlive the process's callbacks.
class DiskPath final : public disk::Login {
 public:
  enum class Kind : uint8_t {
    kRead,
    kWrite,    // A reservation may refuse it.
    kCommand,  // It fails if there is no login.
    kDrain,    // A command that ends once the queued writes have landed.
  };
  // Runs at the target: again if the request is sent again, and perhaps after
  // its caller has gone.
  using Effect = absl::AnyInvocable<Status(Target::Initiator)>;

  // `host` is the initiator, unless the process logs in by itself.
  DiskPath(Target& target, Process& process, Target::Initiator host);

  Future<Status> Submit(Kind kind, Effect effect);
  template <typename T, typename Call>
  Task<StatusOr<T>> Fetch(Kind kind, Call call) {
    const auto result = std::make_shared<T>();
    CO_RETURN_IF_ERROR(co_await Submit(
        kind, [result, call = std::move(call)](Target::Initiator) {
          *result = call();
          return OkStatus();
        }));
    co_return std::move(*result);
  }

  void Keep(Callback on_loss) override { on_loss_ = std::move(on_loss); }
  Task<Status> Renew() override;
  void ResumeWrites() override;
  void FailWaiting() override;
  bool suspended() const override { return suspended_; }

  // For that long, a request may take as long again.
  void SlowDown(Duration time);
  // Breaks its login, if it has one. For that long no other succeeds.
  void Break(Duration time);

 private:
  struct Request {
    Kind kind;
    Effect effect;
    Promise<Status> result;
    bool waiting = true;
  };
  using RequestPtr = std::shared_ptr<Request>;

  void SendWaiting();
  void Send(uint64_t number, const RequestPtr& request);
  void Arrive(uint64_t number, const RequestPtr& request, Target::Initiator by);
  void Answer(uint64_t number, Target::Initiator to, Duration delay,
              Status status);
  void OnBroken(Target::Initiator login);
  Duration Latency() const;

  Target& target_;
  Timeline& timeline_;
  Process& process_;
  std::optional<Target::Initiator> login_;
  bool suspended_ = false;
  Callback on_loss_ = [] {};
  uint64_t last_request_ = 0;
  std::map<uint64_t, RequestPtr> unanswered_;
  Duration slow_until_ = {};
  Duration slowness_ = {};
  Duration broken_until_ = {};
};

}  // namespace covey::testing
