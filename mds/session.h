#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "base/future.h"
#include "base/range_set.h"
#include "base/transport.h"
#include "proto/session.pb.h"
#include "tokens/token_server.h"

namespace covey::mds {

using tokens::ClientId;

// The server's end of its conversation with one client.
class Session {
 public:
  enum class State : uint8_t {
    kNew,     // It has not said hello.
    kActive,  // It may hold tokens and grants.
    kBroken,  // Still may, but nothing that it says counts but goodbye.
    kLost,    // Still may, and cannot be reached.
    kGone,    // It holds nothing.
  };

  Session(Executor& executor, std::unique_ptr<Channel> channel)
      : executor_(executor),
        channel_(std::move(channel)),
        awaits_channel_(!channel_),
        timer_(executor) {}

  void Start(Channel::Receiver receiver);
  // `applied` operations of the client are in the store, and become durable
  // before any message is delivered. A session that is made from a manifest has
  // no channel, and keeps its messages until it is given that of `other`.
  void Activate(const proto::Hello& hello, uint64_t applied);
  void TakeChannel(Session& other);
  bool awaits_channel() const { return awaits_channel_; }
  // Tells the client why it cannot go on.
  void Break(const Status& why);
  // The client has said goodbye. It can still be sent the reply.
  void Retire();
  void Close(State state);

  void Send(const proto::ServerMessage& message);
  void Reply(uint64_t call, StatusOr<proto::Reply> result);

  // Gives none if there is no answer within `patience`, or ever will be.
  Future<std::optional<proto::Answer>> Ask(proto::Question question,
                                           Duration patience);
  void OnAnswer(const proto::Answer& answer);

  // The client's next operation is in the journal's batch number `batch`.
  void OnApplied(uint64_t batch);
  void OnDurable(uint64_t batch);

  State state() const { return state_; }
  bool active() const { return state_ == State::kActive; }
  ClientId id() const { return hello_.client(); }
  const proto::Hello& hello() const { return hello_; }
  uint64_t applied() const { return progress_.applied(); }
  // Numbers that it was granted and has not used.
  RangeSet& inodes() { return inodes_; }

 private:
  void SendProgress();

  Executor& executor_;
  std::unique_ptr<Channel> channel_;
  bool awaits_channel_;
  std::vector<std::string> unsent_;
  State state_ = State::kNew;
  proto::Hello hello_;
  RangeSet inodes_;
  proto::Progress progress_;
  std::deque<uint64_t> undurable_;  // The batch of each such operation.
  uint64_t last_question_ = 0;
  std::map<uint64_t, Promise<std::optional<proto::Answer>>> questions_;
  Timer timer_;
};

// Those that may hold something.
using Sessions = std::map<ClientId, std::shared_ptr<Session>>;

}  // namespace covey::mds
