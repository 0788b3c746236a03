#include "tests/cells/timeline.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_format.h"

namespace covey::testing {
namespace {

constexpr int64_t kMille = 1000;
constexpr int64_t kMostDriftPerMille = 40;
constexpr uint64_t kMostCallbacksAtOnce = 2'000'000;

// The extremes are the interesting ones.
int64_t PickSpeed(Random& random) {
  constexpr int kSpeeds = 3;
  return kMille + ((static_cast<int64_t>(random.Below(kSpeeds)) - 1) *
                   kMostDriftPerMille);
}

}  // namespace

Process::Process(Timeline& timeline, std::string name, Process* parent)
    : timeline_(timeline),
      name_(std::move(name)),
      main_(parent != nullptr ? *parent : *this),
      boot_time_(parent != nullptr ? parent->boot_time_
                                   : 1min + timeline.UpTo(24h)),
      speed_per_mille_(parent != nullptr ? parent->speed_per_mille_
                                         : PickSpeed(timeline)) {}

Runtime Process::runtime() { return {*this, *this, timeline_}; }

void Process::Post(Callback callback) {
  timeline_.ready_.push_back({this, std::move(callback)});
}

void Process::PostAfter(Duration delay, Callback callback) {
  const Duration own = Now().time_since_epoch() - boot_time_ +
                       std::clamp<Duration>(delay, 0s, 24h);
  // Rounded up, so that its own clock never shows it to be early.
  const Duration due =
      ((own * kMille) + Duration(speed_per_mille_ - 1)) / speed_per_mille_;
  timeline_.At(due, this, std::move(callback));
}

Instant Process::Now() const {
  return Instant(boot_time_ + (timeline_.now() * speed_per_mille_ / kMille));
}

Duration Process::WallTime() const { return 1'800'000'000s + timeline_.now(); }

void Process::Resume() {
  paused_ = false;
  // They were posted before whatever is ready now.
  for (; !held_.empty(); held_.pop_back()) {
    timeline_.ready_.push_front(
        {held_.back().first, std::move(held_.back().second)});
  }
}

void Process::Kill() {
  dead_ = true;
  Resume();
}

void Process::Run(Callback callback) {
  if (dead()) return;
  if (paused()) {
    main_.held_.emplace_back(this, std::move(callback));
    return;
  }
  callback();
  if (observer_ && !dead()) observer_();
}

// SplitMix64, which unlike the standard generators costs nothing to seed.
uint64_t Timeline::Next() {
  uint64_t value = state_ += 0x9e3779b97f4a7c15;
  value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
  value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
  return value ^ (value >> 31);
}

Process& Timeline::NewProcess(std::string name, Process* parent) {
  return processes_.emplace_back(*this, std::move(name), parent);
}

bool Timeline::RunFor(Duration time) {
  const Duration limit = now_ + time;
  for (uint64_t at_once = 0; at_once < kMostCallbacksAtOnce; at_once++) {
    if (!ready_.empty()) {
      Job job = std::move(ready_.front());
      ready_.pop_front();
      Run(std::move(job));
      continue;
    }
    if (alarms_.empty() || alarms_.top().due > limit) {
      now_ = limit;
      return true;
    }
    const Alarm alarm = alarms_.top();
    alarms_.pop();
    if (std::exchange(now_, alarm.due) != alarm.due) at_once = 0;
    free_jobs_.push_back(alarm.job);
    Run(std::move(jobs_[alarm.job]));
  }
  return false;
}

// What a callback owns may post another as it is destroyed.
void Timeline::Clear() {
  while (!ready_.empty() || !jobs_.empty()) {
    alarms_ = {};
    free_jobs_.clear();
    const std::vector<Job> jobs = std::exchange(jobs_, {});
    const std::deque<Job> ready = std::exchange(ready_, {});
  }
}

std::string Timeline::DescribeMoment() const {
  return absl::StrFormat(
      "%.6f %s: ", std::chrono::duration<double>(now_).count(),
      running_ != nullptr ? running_->name() : "world");
}

void Timeline::At(Duration due, Process* process, Callback callback) {
  if (free_jobs_.empty()) {
    free_jobs_.push_back(jobs_.size());
    jobs_.emplace_back();
  }
  const size_t job = free_jobs_.back();
  free_jobs_.pop_back();
  jobs_[job] = {process, std::move(callback)};
  alarms_.push({std::max(due, now_), ++scheduled_, job});
}

void Timeline::Run(Job job) {
  running_ = job.process;
  if (job.process != nullptr) {
    job.process->Run(std::move(job.callback));
  } else {
    job.callback();
  }
  running_ = nullptr;
}

}  // namespace covey::testing
