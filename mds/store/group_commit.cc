#include "mds/store/group_commit.h"

#include <utility>

namespace covey::mds::store {

GroupCommit::GroupCommit(Executor& executor,
                         absl::AnyInvocable<Status()> commit, Callback tidy)
    : executor_(executor),
      commit_(std::move(commit)),
      tidy_(std::move(tidy)),
      thread_([this] { Work(); }) {}

GroupCommit::~GroupCommit() {
  const std::scoped_lock lock(mutex_);
  stopping_ = true;
  changed_.notify_one();
}

Future<Status> GroupCommit::Request() {
  Future<Status> result = waiters_->emplace_back().future();
  {
    const std::scoped_lock lock(mutex_);
    new_requests_++;
  }
  changed_.notify_one();
  return result;
}

void GroupCommit::Work() {
  while (true) {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [this] { return new_requests_ > 0 || stopping_; });
    const uint64_t group = std::exchange(new_requests_, 0);
    lock.unlock();
    if (group == 0) return;

    const Status result = commit_();
    executor_.Post([waiters = waiters_, group, result] {
      for (uint64_t i = 0; i < group; i++) {
        waiters->front().Set(result);
        waiters->pop_front();
      }
    });
    if (result.ok()) tidy_();
  }
}

}  // namespace covey::mds::store
