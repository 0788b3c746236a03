// Each frame is a byte for its kind, its number, the number of the last frame
// that its sender has received, and a part of a message. Numbers are 64-bit and
// little-endian. Frames that need no acknowledgement have number 0.
#include "rpc/resumable.h"

#include <endian.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <deque>

#include "base/bytes.h"

namespace covey::rpc {
namespace {

enum class Kind : char { kMessage, kPart, kEnd, kAcknowledge, kProbe };

constexpr size_t kNumberBytes = 8;
constexpr size_t kHeaderBytes = 1 + (2 * kNumberBytes);
constexpr size_t kMaxPartBytes = Channel::kMaxMessageBytes / 4;

constexpr Duration kAcknowledgeDelay = 100ms;
constexpr Duration kFirstPause = 10ms;
constexpr int kMostDoublings = 6;
// An idle connection is probed, and a silent one replaced: TCP may take minutes
// to notice that a network has healed.
constexpr Duration kProbeInterval = 2s;
constexpr int kMostSilentIntervals = 3;
constexpr Duration kLinger = 30s;

void PutNumber(uint64_t number, char* out) {
  number = htole64(number);
  std::memcpy(out, &number, kNumberBytes);
}

std::string MakeFrame(Kind kind, uint64_t number, std::string_view part = {}) {
  std::string frame(kHeaderBytes, static_cast<char>(kind));
  PutNumber(number, &frame[1]);
  PutNumber(0, &frame[1 + kNumberBytes]);
  return frame.append(part);
}

}  // namespace

class ResumableState : public std::enable_shared_from_this<ResumableState> {
 public:
  explicit ResumableState(Dialer dialer) : dialer_(std::move(dialer)) {}

  void Start(Executor& executor, Channel::Receiver receiver) {
    executor_ = &executor;
    receiver_ = std::make_shared<Channel::Receiver>(std::move(receiver));
    for (auto* timer : {&acknowledge_, &watch_}) timer->emplace(executor);
    if (dialer_) {
      Dial();
    } else {
      Attach(std::move(connection_));
    }
  }

  void Attach(std::unique_ptr<Channel> connection) {
    connection_ = std::move(connection);
    if (executor_ == nullptr) return;
    connection_->Start(*executor_,
                       {.on_message =
                            [this](std::string frame) {
                              shared_from_this()->OnFrame(std::move(frame));
                            },
                        .on_close = [this](const Status&) { OnBroken(); }});
    if (ended_) {
      Transmit(MakeFrame(Kind::kEnd, 0));
      connection_.reset();
      return;
    }
    for (const std::string& frame : unacknowledged_) Transmit(frame);
    if (unacknowledged_.empty()) Transmit(MakeFrame(Kind::kAcknowledge, 0));
  }

  void Send(std::string_view message) {
    for (; message.size() > kMaxPartBytes;
         message.remove_prefix(kMaxPartBytes)) {
      Queue(Kind::kPart, message.substr(0, kMaxPartBytes));
    }
    Queue(Kind::kMessage, message);
  }

  void Close() {
    receiver_.reset();
    if (executor_ == nullptr) return;
    const bool undelivered = !unacknowledged_.empty();
    Queue(Kind::kEnd, {});
    if (dialer_ && undelivered) {
      executor_->PostAfter(kLinger,
                           [self = shared_from_this()] { self->End(); });
    }
  }

 private:
  void Queue(Kind kind, std::string_view part) {
    if (ended_) return;
    Transmit(unacknowledged_.emplace_back(MakeFrame(kind, ++sent_, part)));
  }

  void Transmit(std::string frame) {
    if (!connection_) return;
    PutNumber(received_, &frame[1 + kNumberBytes]);
    owes_acknowledgement_ = false;
    connection_->Send(std::move(frame));
  }

  void OnFrame(std::string frame) {
    if (frame.size() < kHeaderBytes) return;
    failures_ = silent_intervals_ = 0;
    const auto kind = static_cast<Kind>(frame[0]);
    const uint64_t acknowledged =
        LittleAt(frame, 1 + kNumberBytes, kNumberBytes);
    while (!unacknowledged_.empty() &&
           sent_ - unacknowledged_.size() < acknowledged) {
      unacknowledged_.pop_front();
    }
    if (kind == Kind::kProbe) Transmit(MakeFrame(Kind::kAcknowledge, 0));
    const auto receiver = receiver_;
    if (kind == Kind::kEnd) {
      End();
      if (receiver) receiver->on_close(PosixError(ESHUTDOWN));
      return;
    }
    if (LittleAt(frame, 1, kNumberBytes) != received_ + 1) return;

    received_++;
    owes_acknowledgement_ = true;
    if (!acknowledge_.value().pending()) {
      acknowledge_->Start(kAcknowledgeDelay, [this] {
        if (owes_acknowledgement_) Transmit(MakeFrame(Kind::kAcknowledge, 0));
      });
    }
    parts_.append(frame, kHeaderBytes);
    if (kind == Kind::kPart) return;
    std::string message = std::exchange(parts_, {});
    if (receiver) receiver->on_message(std::move(message));
  }

  void OnBroken() {
    connection_.reset();
    if (!dialer_) return;
    watch_.value().Start(
        failures_ == 0
            ? 0s
            : kFirstPause * (1 << std::min(failures_, kMostDoublings)),
        [this] { Dial(); });
  }

  void Dial() {
    connection_ = dialer_(failures_++);
    if (!connection_) return;
    Attach(std::move(connection_));
    silent_intervals_ = 0;
    Watch();
  }

  void Watch() {
    watch_.value().Start(kProbeInterval, [this] {
      if (silent_intervals_++ == kMostSilentIntervals) {
        Dial();
        return;
      }
      if (silent_intervals_ > 1) Transmit(MakeFrame(Kind::kProbe, 0));
      Watch();
    });
  }

  void End() {
    ended_ = true;
    dialer_ = nullptr;
    connection_.reset();
    unacknowledged_.clear();
    watch_.reset();
  }

  Dialer dialer_;  // Null at the end that accepts.
  Executor* executor_ = nullptr;
  std::shared_ptr<Channel::Receiver> receiver_;
  std::unique_ptr<Channel> connection_;
  std::deque<std::string> unacknowledged_;
  uint64_t sent_ = 0;
  uint64_t received_ = 0;
  std::string parts_;
  bool owes_acknowledgement_ = false;
  bool ended_ = false;
  int failures_ = 0;
  int silent_intervals_ = 0;
  std::optional<Timer> acknowledge_;
  std::optional<Timer> watch_;
};

namespace {

class ResumableChannel final : public Channel {
 public:
  explicit ResumableChannel(std::shared_ptr<ResumableState> state)
      : state_(std::move(state)) {}
  ~ResumableChannel() override { state_->Close(); }

  void Start(Executor& executor, Receiver receiver) override {
    state_->Start(executor, std::move(receiver));
  }
  void Send(std::string message) override { state_->Send(message); }

 private:
  const std::shared_ptr<ResumableState> state_;
};

}  // namespace

std::unique_ptr<Channel> DialResumable(Dialer dialer) {
  return std::make_unique<ResumableChannel>(
      std::make_shared<ResumableState>(std::move(dialer)));
}

std::unique_ptr<Channel> Resumer::Accept(Executor& executor, uint64_t id,
                                         std::unique_ptr<Channel> connection) {
  const auto [known, is_new] = channels_.try_emplace(id);
  if (is_new) {
    const auto state = std::make_shared<ResumableState>(nullptr);
    state->Attach(std::move(connection));
    known->second = state;
    return std::make_unique<ResumableChannel>(state);
  }
  if (const auto state = known->second.lock()) {
    state->Attach(std::move(connection));
  } else {
    connection->Start(executor, {.on_message = [](const std::string&) {},
                                 .on_close = [](const Status&) {}});
    connection->Send(MakeFrame(Kind::kEnd, 0));
  }
  return nullptr;
}

}  // namespace covey::rpc
