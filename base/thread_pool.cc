#include "base/thread_pool.h"

namespace covey {

ThreadPool::~ThreadPool() {
  std::vector<std::jthread> threads;
  const std::scoped_lock lock(mutex_);
  stopping_ = true;
  threads.swap(threads_);
  changed_.notify_all();
}

void ThreadPool::Post(Callback call) {
  const std::scoped_lock lock(mutex_);
  queue_.push_back(std::move(call));
  if (queue_.size() > idle_ && threads_.size() < max_threads_) {
    threads_.emplace_back([this] { Work(); });
  }
  changed_.notify_one();
}

void ThreadPool::Work() {
  std::unique_lock lock(mutex_);
  while (true) {
    idle_++;
    changed_.wait(lock, [this] { return stopping_ || !queue_.empty(); });
    idle_--;
    if (queue_.empty()) return;
    Callback call = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    std::exchange(call, nullptr)();
    lock.lock();
  }
}

}  // namespace covey
