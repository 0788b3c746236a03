#include "kore/relocator.h"

#include "base/log.h"
#include "model/error.h"

namespace covey::kore {

using corpse::Vote;

Task<std::string> Relocator::Mover::CastVote(const Pass& pass) {
  Status status;
  if (!move_.ParseFromString(pass.request()) ||
      !owner_.subsystems_.contains(move_.subsystem())) {
    move_.Clear();
    status = PosixError(EPROTO, "it does not know what is to be moved");
  } else if (self_ == move_.source()) {
    status = co_await movable().Prepare(move_.object(), move_.source_epoch());
  } else if (self_ == move_.target()) {
    status = co_await movable().MakePrototype(move_.object());
  }
  co_return status.ok() ? "" : model::ToProto(status).SerializeAsString();
}

std::vector<Election> Relocator::Mover::Elect(const Pass& /*pass*/,
                                              const std::vector<Vote>& votes) {
  Status status;
  int parties = 0;
  for (const Vote& vote : votes) {
    const cms::MemberId id = vote.member->id();
    if (id == move_.source() || id == move_.target()) parties++;
    if (proto::Error error;
        !vote.bytes.empty() && error.ParseFromString(vote.bytes)) {
      status.Update(Annotate(model::FromProto(error),
                             "node '" + vote.member->name() + "'"));
    }
  }
  if (parties != 2) {
    status.Update(PosixError(EAGAIN, "the source or the target has gone"));
  }
  Election election;
  election.set_object(move_.object());
  if (status.ok()) {
    election.set_member(move_.target());
  } else {
    *election.mutable_error() = model::ToProto(status);
  }
  return {election};
}

Task<std::vector<std::string>> Relocator::Mover::Gather(
    const Pass& pass, const Election& election) {
  owner_.unfinished_ = move_;
  std::vector<std::string> parts =
      co_await movable().Gather(pass, Translate(election));
  if (self_ == move_.source()) {
    parts.push_back(
        co_await movable().Bag(move_.object(), move_.source_epoch()));
  }
  co_return parts;
}

Task<Status> Relocator::Mover::Reconstruct(const Pass& pass,
                                           const Election& election,
                                           std::vector<std::string> parts) {
  co_return co_await movable().Reconstruct(pass, Translate(election),
                                           std::move(parts));
}

std::string Relocator::Mover::Instantiate(const Election& election) {
  return movable().Instantiate(Translate(election));
}

void Relocator::Mover::Retarget(const Election& election) {
  owner_.unfinished_.reset();
  movable().Retarget(Translate(election));
}

Task<> Relocator::Mover::Abort() {
  for (const auto& [id, subsystem] : owner_.subsystems_) {
    co_await subsystem->Abort();
  }
}

Election Relocator::Mover::Translate(Election election) const {
  election.set_subsystem(move_.subsystem());
  return election;
}

Task<std::string> Relocator::Mender::CastVote(const Pass& /*pass*/) {
  co_return owner_.unfinished_ ? owner_.unfinished_->SerializeAsString() : "";
}

std::vector<Election> Relocator::Mender::Elect(const Pass& /*pass*/,
                                               const std::vector<Vote>& votes) {
  std::set<std::string> moves;
  for (const Vote& vote : votes) {
    if (!vote.bytes.empty()) moves.insert(vote.bytes);
  }
  std::vector<Election> elections;
  for (const std::string& move : moves)
    elections.emplace_back().set_advice(move);
  return elections;
}

Task<> Relocator::Mender::Complete(const std::vector<Election>& elections) {
  for (const Election& election : elections) {
    proto::Move move;
    if (!move.ParseFromString(election.advice()) ||
        !owner_.subsystems_.contains(move.subsystem())) {
      continue;
    }
    LogInfo("mending a relocation that was cut short");
    co_await owner_.subsystems_.at(move.subsystem())
        ->Bag(move.object(), move.source_epoch());
  }
}

}  // namespace covey::kore
