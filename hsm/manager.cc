#include "hsm/manager.h"

#include <sys/prctl.h>

#include <csignal>
#include <random>

#include "absl/strings/str_cat.h"
#include "base/thread_pool.h"
#include "hsm/steward.h"

namespace covey::hsm {
namespace {

using v1::Event;

// Each kind of work has its own threads, so that none waits behind a slower.
constexpr size_t kQuickThreads = 16;
constexpr size_t kRecallThreads = 8;
constexpr size_t kOrderThreads = 8;

class Manager {
 public:
  Manager(Api api, v1::Filesystem filesystem)
      : api_(std::move(api)),
        filesystem_(std::move(filesystem)),
        mover_(api_, {filesystem_.archive(), filesystem_.folder()}) {}

  [[noreturn]] void Run() {
    const std::jthread steward([this] {
      Steward(api_, mover_).Run(filesystem_);
      _exit(0);
    });
    const uint64_t listener = std::random_device()();
    while (true) {
      const StatusOr<v1::EventList> list = api_.TakeEvents(listener);
      if (!list.ok()) _exit(0);
      for (const Event& event : list->events()) Dispatch(event);
    }
  }

 private:
  void Dispatch(const Event& event) {
    switch (event.kind()) {
      case Event::ARCHIVE:
        return Obey(event, &Mover::MakeCopy);
      case Event::RELEASE:
        return Obey(event, &Mover::Release);
      case Event::RECALL:
        return Obey(event, &Mover::Recall);
      case Event::READ:
      case Event::WRITE:
      case Event::TRUNCATE:
      case Event::EMPTY:
        return quick_.Post(
            [this, event] { Clear(event, /*may_recall=*/false); });
      default:
        Answer(event,
               PosixError(EOPNOTSUPP, "the HSM does not know that event"));
    }
  }

  void Obey(const Event& order, Status (Mover::*work)(uint64_t)) {
    orders_.Post(
        [this, order, work] { Answer(order, (mover_.*work)(order.inode())); });
  }

  void Clear(const Event& event, bool may_recall) {
    const std::optional<Status> status = mover_.Clear(event, may_recall);
    if (!status) {
      recalls_.Post([this, event] { Clear(event, /*may_recall=*/true); });
      return;
    }
    // What the tier has said is for the log. A program expects one of these.
    const bool plain = status->ok() || ErrnoOf(*status) == ENOSPC ||
                       ErrnoOf(*status) == ENOTCONN;
    Answer(event, plain ? *status : PosixError(EIO, MessageOf(*status)));
  }

  void Answer(const Event& event, const Status& status) const {
    // The next session is given the event again.
    if (ErrnoOf(status) == ENOTCONN ||
        !api_.Answer(event.id(),
                     Annotate(status, absl::StrCat("inode ", event.inode())))
             .ok())
      _exit(0);
  }

  const Api api_;
  const v1::Filesystem filesystem_;
  Mover mover_;
  ThreadPool quick_{kQuickThreads};
  ThreadPool recalls_{kRecallThreads};
  ThreadPool orders_{kOrderThreads};
};

}  // namespace

Status RunManager(const std::string& socket) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  prctl(PR_SET_NAME, "covey-hsm");
  ASSIGN_OR_RETURN(Api api, Api::Connect(socket));
  ASSIGN_OR_RETURN(v1::Filesystem filesystem, api.Describe());
  if (filesystem.archive().empty())
    return PosixError(EINVAL, "the filesystem has no archive");
  Manager(std::move(api), std::move(filesystem)).Run();
}

}  // namespace covey::hsm
