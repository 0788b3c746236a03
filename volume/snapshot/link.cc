#include "volume/snapshot/link.h"

#include <cerrno>

#include "base/byte_range.h"
#include "model/error.h"

namespace covey::snapshot {
namespace {

using proto::KeeperMessage;
using proto::KeeperOrder;
using proto::Place;

// A large write is preserved in such parts, so that one is read while another
// is written.
constexpr uint64_t kStepBytes = 2 * kMiB;
constexpr uint64_t kWindowBytes = 1024 * kMiB;

}  // namespace

void Link::Configure(bool has_repository, uint32_t restoring) {
  shut_ = OkStatus();
  has_repository_ = has_repository;
  restoring_ = restoring;
  if (!has_repository) {
    Disconnect();
    clear_.Add(kEverything);
  }
  changed_.NotifyAll();
}

void Link::Connect(std::function<std::unique_ptr<Channel>()> dial) {
  Disconnect();
  if (has_repository_ && shut_.ok()) connecting_.Spawn(Dial(std::move(dial)));
}

// The map stays true: no snapshot is taken without a STOP here.
void Link::Disconnect() {
  connecting_.Cancel();
  term_++;
  channel_.reset();
  for (const auto& [id, reply] : std::exchange(calls_, {})) reply.Set({});
  host_.Hold(false);
}

void Link::Shut(const Status& why) {
  Disconnect();
  shut_ = why;
  clear_ = known_ = {};
  changed_.NotifyAll();
}

Task<> Link::WaitUntilIdle() {
  while (writes_ > 0) co_await drained_.Wait();
}

Task<StatusOr<proto::SnapshotReply>> Link::Call(
    proto::SnapshotRequest request) {
  KeeperMessage message;
  *message.mutable_request() = std::move(request);
  while (true) {
    while (shut_.ok() && has_repository_ && !channel_) co_await changed_.Wait();
    CO_RETURN_IF_ERROR(shut_);
    if (!has_repository_)
      co_return PosixError(ENOENT, "the filesystem has no snapshots");
    const uint64_t term = term_;
    message.set_id(++last_call_);
    channel_->Send(message.SerializeAsString());
    proto::SnapshotReply reply = co_await calls_[last_call_].future();
    if (term == term_) co_return model::Unpack(std::move(reply));
  }
}

void Link::Answer(uint64_t term, uint64_t order, proto::KeeperAnswer answer) {
  if (term != term_) return;
  KeeperMessage message;
  message.set_id(order);
  *message.mutable_answer() = std::move(answer);
  channel_->Send(message.SerializeAsString());
}

Task<Status> Link::WriteBase(volume::Volume& base, uint64_t offset_bytes,
                             std::vector<Buffer> parts, uint32_t restores) {
  const Range bytes = {offset_bytes, offset_bytes + SizeOf(parts)};
  while (!clear_.Contains(bytes)) {
    Scope scope(executor_);
    std::vector<Future<Status>> steps;
    for (uint64_t at = RoundDown(bytes.begin, kStepBytes); at < bytes.end;
         at += kStepBytes) {
      const Range step = bytes.Intersect({at, at + kStepBytes});
      if (!clear_.Contains(step)) steps.push_back(Start(scope, Preserve(step)));
    }
    CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(steps)));
  }
  if (restoring_ != restores) {
    co_return PosixError(EIO, restores != 0
                                  ? "the restore has been called off"
                                  : "the filesystem is being restored");
  }
  const Writing writing(*this);
  co_return co_await base.Write(offset_bytes, std::move(parts));
}

Task<Status> Link::Read(std::vector<Place> places, uint64_t offset_bytes,
                        Buffer into) {
  CO_ASSIGN_OR_RETURN(volume::Volume * base, co_await host_.OpenBase());
  CO_ASSIGN_OR_RETURN(volume::Volume * repository,
                      co_await host_.OpenRepository());
  std::vector<Future<Status>> reads;
  for (const Place& place : places) {
    const Range bytes = RangeOf(place.bytes());
    const Buffer part = PartOf(into, offset_bytes, bytes);
    if (place.kind() == Place::ZEROS) {
      std::ranges::fill(part.span(), 0);
    } else {
      reads.push_back((place.kind() == Place::BASE ? base : repository)
                          ->Read(place.offset_bytes(), part));
    }
  }
  co_return co_await AwaitAll(std::move(reads));
}

Task<> Link::Dial(std::function<std::unique_ptr<Channel>()> dial) {
  // Writes to what is clear go on meanwhile, and might never leave a gap.
  const RangeSet clear = std::exchange(clear_, {});
  known_ = {};
  co_await WaitUntilIdle();
  co_await host_.WaitUntilIdle();
  clear_ = clear;
  channel_ = dial();
  if (!channel_) co_return;
  // It closes only if the keeper has ended, which the next term will say.
  channel_->Start(
      executor_,
      {.on_message = [this](const std::string& bytes) { OnMessage(bytes); },
       .on_close = [](const Status&) {}});
  changed_.NotifyAll();
}

// The map changes here, in the keeper's order, and not when a caller wakes.
void Link::OnMessage(const std::string& bytes) {
  KeeperMessage message;
  if (!message.ParseFromString(bytes)) return;
  if (message.has_order()) {
    scope_.Spawn(Obey(message.id(), std::move(*message.mutable_order())));
  } else if (const auto call = calls_.extract(message.id())) {
    for (const proto::Span& span : message.reply().clear())
      clear_.Add(RangeOf(span));
    call.mapped().Set(std::move(*message.mutable_reply()));
  }
}

Task<Status> Link::Preserve(Range bytes) {
  proto::SnapshotRequest request;
  *request.mutable_preserve()->mutable_bytes() = SpanOf(bytes);
  if (const Range window = Widen(bytes, kWindowBytes);
      !known_.Contains(window)) {
    known_.Add(window);
    *request.mutable_preserve()->mutable_window() = SpanOf(window);
  }
  const Status status = (co_await Call(std::move(request))).status();
  co_return clear_.Contains(bytes) ? OkStatus() : status;
}

Task<> Link::Obey(uint64_t id, KeeperOrder order) {
  const uint64_t term = term_;
  Answer(term, id, model::Pack(co_await Carry(order)));
}

Task<StatusOr<proto::KeeperAnswer>> Link::Carry(const KeeperOrder& order) {
  proto::KeeperAnswer answer;
  switch (order.step()) {
    case KeeperOrder::COPY: {
      const Writing writing(*this);
      Scope scope(executor_);
      std::vector<Future<Status>> copies;
      for (const KeeperOrder::Copy& copy : order.copies())
        copies.push_back(Start(scope, Copy(copy)));
      CO_RETURN_IF_ERROR(co_await AwaitAll(std::move(copies)));
      CO_RETURN_IF_ERROR(co_await flush_.Run());
      break;
    }
    case KeeperOrder::PREPARE:
      co_await host_.Prepare();
      break;
    case KeeperOrder::HOLD:
    case KeeperOrder::RELEASE:
      host_.Hold(order.step() == KeeperOrder::HOLD);
      break;
    case KeeperOrder::SETTLE:
      co_await host_.Settle();
      break;
    case KeeperOrder::STOP:
      clear_ = known_ = {};
      co_await WaitUntilIdle();
      CO_RETURN_IF_ERROR(co_await host_.FlushBase());
      break;
    case KeeperOrder::SURVEY:
      if (const auto free = co_await host_.Survey()) {
        answer.set_surveyed(true);
        for (const Range run : *free)
          AddRun(*answer.mutable_free_runs(),
                 BytesOfRun(run.begin, run.length()));
      }
      break;
    default:
      co_return PosixError(ENOSYS, "an order of an unknown kind");
  }
  co_return answer;
}

Task<Status> Link::Copy(KeeperOrder::Copy copy) {
  const Range bytes = RangeOf(copy.from().bytes());
  const Buffer data = Buffer::Uninitialized(bytes.length());
  CO_ASSIGN_OR_RETURN(volume::Volume * repository,
                      co_await host_.OpenRepository());
  CO_RETURN_IF_ERROR(co_await Read({copy.from()}, bytes.begin, data));
  co_return co_await repository->Write(copy.to_bytes(), {data});
}

Task<Status> Link::FlushRepository() {
  CO_ASSIGN_OR_RETURN(volume::Volume * repository,
                      co_await host_.OpenRepository());
  co_return co_await repository->Flush();
}

}  // namespace covey::snapshot
