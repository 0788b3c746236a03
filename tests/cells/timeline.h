// Simulated time, and the processes that live in it.
#pragma once

#include <deque>
#include <functional>
#include <list>
#include <queue>
#include <string>
#include <vector>

#include "base/runtime.h"

namespace covey::testing {

class Timeline;

// One process or thread, with a clock of its own. Its callbacks wait while it
// is paused, and are dropped once it is dead.
class Process final : public Executor, public Clock {
 public:
  Process(Timeline& timeline, std::string name, Process* parent);

  Runtime runtime();
  const std::string& name() const { return name_; }

  void Post(Callback callback) override;
  void PostAfter(Duration delay, Callback callback) override;
  Instant Now() const override;
  Duration WallTime() const override;

  bool dead() const { return dead_ || main_.dead_; }
  bool paused() const { return main_.paused_; }
  void Pause() { paused_ = true; }
  void Resume();
  void Kill();
  // Called after each of its callbacks.
  void set_observer(std::function<void()> observer) {
    observer_ = std::move(observer);
  }

 private:
  friend class Timeline;

  void Run(Callback callback);

  Timeline& timeline_;
  const std::string name_;
  Process& main_;  // Itself, unless it is a thread.
  const Duration boot_time_;
  const int64_t speed_per_mille_;
  bool dead_ = false;
  bool paused_ = false;
  std::vector<std::pair<Process*, Callback>> held_;
  std::function<void()> observer_;
};

// True time, which passes only when nothing can run. One seed always gives the
// same history.
class Timeline final : public Random {
 public:
  explicit Timeline(uint64_t seed) : state_(seed) {}

  Duration now() const { return now_; }
  uint64_t Next() override;
  bool OneIn(uint64_t chances) { return Below(chances) == 0; }
  Duration UpTo(Duration most) { return Duration(Below(most.count() + 1)); }

  // It lives as long as this does. With `parent` it is a thread of that one.
  Process& NewProcess(std::string name, Process* parent = nullptr);
  // For the world outside any process.
  void After(Duration delay, Callback callback) {
    At(now_ + delay, nullptr, std::move(callback));
  }

  // Returns false if time has stood still for too many callbacks.
  bool RunFor(Duration time);
  // Drops every callback. Requires: all processes are dead.
  void Clear();

  // The time and the running process, for the log.
  std::string DescribeMoment() const;
  // Differs between runs that differ.
  uint64_t fingerprint() const { return state_ ^ scheduled_; }

 private:
  friend class Process;

  struct Job {
    Process* process;
    Callback callback;
  };
  struct Alarm {
    Duration due;
    uint64_t order;
    size_t job;

    auto operator<=>(const Alarm&) const = default;
  };

  void At(Duration due, Process* process, Callback callback);
  void Run(Job job);

  uint64_t state_;
  Duration now_ = {};
  uint64_t scheduled_ = 0;
  const Process* running_ = nullptr;
  std::list<Process> processes_;
  std::deque<Job> ready_;
  std::priority_queue<Alarm, std::vector<Alarm>, std::greater<>> alarms_;
  std::vector<Job> jobs_;  // Of the alarms.
  std::vector<size_t> free_jobs_;
};

}  // namespace covey::testing
