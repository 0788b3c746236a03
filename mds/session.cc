#include "mds/session.h"

#include "model/error.h"

namespace covey::mds {

void Session::Start(Channel::Receiver receiver) {
  channel_->Start(executor_, std::move(receiver));
}

void Session::Activate(const proto::Hello& hello, uint64_t applied) {
  hello_ = hello;
  state_ = State::kActive;
  progress_.set_applied(applied);
  progress_.set_durable(applied);
  if (applied > 0) SendProgress();
}

void Session::TakeChannel(Session& other) {
  channel_ = std::move(other.channel_);
  awaits_channel_ = false;
  for (std::string& bytes : std::exchange(unsent_, {})) {
    channel_->Send(std::move(bytes));
  }
}

void Session::Break(const Status& why) {
  proto::ServerMessage message;
  message.set_failure(MessageOf(why));
  Send(message);
  if (active()) state_ = State::kBroken;
}

void Session::Retire() {
  state_ = State::kGone;
  for (const auto& [id, promise] : std::exchange(questions_, {})) {
    promise.Set(std::nullopt);
  }
}

void Session::Close(State state) {
  Retire();
  state_ = state;
  channel_.reset();
  awaits_channel_ = false;
}

void Session::Send(const proto::ServerMessage& message) {
  if (channel_) channel_->Send(message.SerializeAsString());
  if (awaits_channel_) unsent_.push_back(message.SerializeAsString());
}

void Session::Reply(uint64_t call, StatusOr<proto::Reply> result) {
  proto::ServerMessage message;
  *message.mutable_reply() = model::Pack(std::move(result));
  message.mutable_reply()->set_id(call);
  Send(message);
}

Future<std::optional<proto::Answer>> Session::Ask(proto::Question question,
                                                  Duration patience) {
  if (!active()) return Ready(std::optional<proto::Answer>());
  question.set_id(++last_question_);
  const auto& promise = questions_[question.id()];
  executor_.PostAfter(patience, [promise] { promise.Set(std::nullopt); });
  proto::ServerMessage message;
  *message.mutable_question() = std::move(question);
  Send(message);
  return promise.future();
}

void Session::OnAnswer(const proto::Answer& answer) {
  if (const auto question = questions_.extract(answer.id())) {
    question.mapped().Set(answer);
  }
}

void Session::OnApplied(uint64_t batch) {
  progress_.set_applied(progress_.applied() + 1);
  undurable_.push_back(batch);
  // One reply serves all the operations that arrived together.
  if (!timer_.pending()) timer_.Start(0s, [this] { SendProgress(); });
}

void Session::OnDurable(uint64_t batch) {
  const size_t before = undurable_.size();
  while (!undurable_.empty() && undurable_.front() <= batch) {
    undurable_.pop_front();
  }
  if (undurable_.size() == before) return;
  progress_.set_durable(progress_.applied() - undurable_.size());
  SendProgress();
}

void Session::SendProgress() {
  timer_.Cancel();
  proto::ServerMessage message;
  *message.mutable_progress() = progress_;
  Send(message);
}

}  // namespace covey::mds
