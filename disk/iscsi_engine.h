#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "base/thread_pool.h"
#include "disk/io_engine.h"
#include "disk/iscsi_unit.h"
#include "disk/login.h"

namespace covey::disk {

// Runs transfers on a LUN through one session after another, and holds them in
// between. Those that are given up end with ENOTCONN, as do those that still
// wait at destruction.
class IscsiEngine final : public IoEngine, public Login {
 public:
  // Errors of Renew, and the log, call the disk `name`.
  IscsiEngine(EventLoop& loop, std::string name, IscsiUrl url,
              std::string initiator, IscsiUnit unit);
  ~IscsiEngine() override;

  void Submit(std::unique_ptr<Transfer> transfer) override;

  void Keep(Callback on_loss) override;
  Task<Status> Renew() override;
  void ResumeWrites() override;
  void FailWaiting() override;
  bool suspended() const override { return suspended_; }

  // These three use the present session, and fail if there is none.
  Future<Status> Run(scsi::Command command);
  // Returns once every command that any initiator had queued is over.
  Task<Status> Reset();
  // Blocks the thread.
  Status ReadNow(uint64_t offset_bytes, const Buffer& into);

 private:
  void Adopt(std::unique_ptr<IscsiSession> session);
  void Service(bool wait);
  void Suspend();
  void Send(std::unique_ptr<Transfer> transfer);
  void Finish(std::unique_ptr<Transfer> transfer, Status outcome);
  void SubmitWaiting();
  Task<> LogInAgain();
  Status CheckSameDisk(const UnitFacts& found) const;

  EventLoop& loop_;
  const std::string name_;
  const IscsiUrl url_;
  const std::string initiator_;
  const UnitFacts facts_;

  std::unique_ptr<IscsiSession> session_;  // Null after a break.
  Status loss_;                            // Why it is null.
  size_t in_flight_ = 0;
  Callback on_loss_;
  bool keeping_ = false;
  bool suspended_ = false;
  std::vector<std::unique_ptr<Transfer>> waiting_;
  std::vector<Promise<Status>> renewals_;

  // Posted callbacks do nothing once this is gone.
  const std::shared_ptr<Done> alive_ = std::make_shared<Done>();
  std::atomic<bool> closing_ = false;
  ThreadPool login_thread_{1};
  Scope scope_{loop_};
};

}  // namespace covey::disk
