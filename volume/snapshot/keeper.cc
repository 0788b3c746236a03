// The part of Keeper that answers reads and writes.
#include "volume/snapshot/keeper.h"

#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "base/byte_range.h"
#include "base/refusal.h"
#include "model/error.h"

namespace covey::snapshot {
namespace {

using proto::KeeperMessage;
using proto::SnapshotRequest;

// Of the map, in one reply. The node asks about the rest as it gets there.
constexpr int kMostClearRuns = 4096;

}  // namespace

void Keeper::Begin(Term term) {
  End();
  term_ = std::move(term);
}

void Keeper::End() {
  channels_.clear();
  scope_.Cancel();
  term_.reset();
  orders_.clear();
  working_ = growing_ahead_ = cannot_grow_ = false;
}

// What a node that has gone was doing holds up others until the next term.
void Keeper::Accept(uint64_t member, std::unique_ptr<Channel> channel) {
  if (!term_ || !term_->members.contains(member) || channels_.contains(member))
    return;
  (channels_[member] = std::move(channel))
      ->Start(runtime_.executor, {.on_message =
                                      [this, member](const std::string& bytes) {
                                        OnMessage(member, bytes);
                                      },
                                  .on_close = [](const Status&) {}});
  if (channels_.size() < term_->members.size()) return;
  if (repository_) repository_->TakeAllBack();
  working_ = true;
  changed_.NotifyAll();
}

void Keeper::OnMessage(uint64_t member, const std::string& bytes) {
  KeeperMessage message;
  if (!message.ParseFromString(bytes)) return;
  if (message.has_request()) {
    scope_.Spawn(Serve(member, std::move(message)));
  } else if (const auto order = orders_.extract(message.id())) {
    order.mapped().Set(std::move(*message.mutable_answer()));
  }
}

void Keeper::Send(uint64_t member, const KeeperMessage& message) {
  channels_.at(member)->Send(message.SerializeAsString());
}

Future<proto::KeeperAnswer> Keeper::Give(uint64_t member,
                                         proto::KeeperOrder order) {
  KeeperMessage message;
  message.set_id(++last_order_);
  *message.mutable_order() = std::move(order);
  Send(member, message);
  return orders_[last_order_].future();
}

// The reply is sent under the lock, so none that is out of date follows a STOP.
Task<> Keeper::Serve(uint64_t member, KeeperMessage message) {
  while (!working_) co_await changed_.Wait();
  std::optional<Lock> writing;
  const Status loaded = co_await Load();
  Reply reply = loaded.ok()
                    ? co_await Answer(member, message.request(), writing)
                    : loaded;
  *message.mutable_reply() = model::Pack(std::move(reply));
  Send(member, message);
  if (const uint64_t order = message.reply().order())
    co_await orders_[order].future();
}

Task<Status> Keeper::Load() {
  if (repository_) co_return OkStatus();
  const Lock lock(loading_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  if (repository_) co_return OkStatus();
  using Mode = Repository::Mode;
  const Mode mode = setting_.read_only             ? Mode::kRead
                    : term_.value().restoring != 0 ? Mode::kWrite
                                                   : Mode::kWriteAtAnyPrice;
  CO_ASSIGN_OR_RETURN(
      repository_,
      co_await Repository::Open(runtime_, volume_, setting_.stamp, mode));
  co_return OkStatus();
}

Task<Keeper::Reply> Keeper::Answer(uint64_t member,
                                   const SnapshotRequest& request,
                                   std::optional<Lock>& writing) {
  if (request.has_locate()) co_return co_await Locate(request.locate());
  if (setting_.read_only && !request.has_list()) co_return PosixError(EROFS);
  switch (request.kind_case()) {
    case SnapshotRequest::kPreserve:
      co_return co_await Preserve(member, request.preserve(), writing);
    case SnapshotRequest::kClaim:
      co_return co_await Claim(member, request.claim(), writing);
    case SnapshotRequest::kCompare:
      co_return Compare(request.compare());
    case SnapshotRequest::kCreate:
      CO_RETURN_IF_ERROR(co_await Create(request.create()));
      break;
    case SnapshotRequest::kRemove:
      CO_RETURN_IF_ERROR(co_await Remove(request.remove()));
      break;
    case SnapshotRequest::kList:
      break;
    default:
      co_return PosixError(ENOSYS, "a request of an unknown kind");
  }
  proto::SnapshotReply reply;
  *reply.mutable_listing() = repository_->List();
  CO_RETURN_IF_ERROR(co_await repository_->Commit());
  co_return reply;
}

Task<Keeper::Reply> Keeper::Preserve(uint64_t member,
                                     const SnapshotRequest::Preserve& preserve,
                                     std::optional<Lock>& writing) {
  const Range asked = Widen(RangeOf(preserve.bytes()), kBlockBytes);
  // A restore must need no copy for its own snapshot, which cannot be dropped.
  const Range bytes =
      chain().size() == 0 || term_.value().restoring != 0
          ? asked
          : Widen(asked, chain().at(chain().size() - 1).region_bytes());
  const auto plan = [&]() -> StatusOr<std::vector<Chain::Copy>> {
    if (chain().size() == 0) return std::vector<Chain::Copy>();
    return chain().PlanBaseWrite(bytes);
  };
  CO_RETURN_IF_ERROR(co_await CopyAll(member, bytes, plan, writing));
  proto::SnapshotReply reply;
  *reply.add_clear() = SpanOf(chain().size() == 0 ? kEverything : bytes);
  const Range window = RangeOf(preserve.window());
  for (const Range run : chain().Shared(window).Gaps(window)) {
    if (reply.clear_size() < kMostClearRuns) *reply.add_clear() = SpanOf(run);
  }
  // Some of those may be clear by copies that the log has yet to get.
  if (!window.empty()) CO_RETURN_IF_ERROR(co_await repository_->Commit());
  co_return reply;
}

Task<Keeper::Reply> Keeper::Claim(uint64_t member, const Access& access,
                                  std::optional<Lock>& writing) {
  CO_ASSIGN_OR_RETURN(const size_t index, chain().IndexOf(access.number()));
  const proto::Snapshot about = chain().at(index);
  if (!about.writable())
    co_return Refusal(EROFS, "snapshot '%s' is read-only", about.name());
  if (about.number() == term_.value().restoring) {
    co_return Refusal(EBUSY, "the filesystem is being restored from '%s'",
                      about.name());
  }
  const Range bytes = Widen(RangeOf(access.bytes()), about.region_bytes())
                          .Intersect({0, about.size_bytes()});
  const auto plan = [&]() -> StatusOr<std::vector<Chain::Copy>> {
    ASSIGN_OR_RETURN(const size_t now, chain().IndexOf(about.number()));
    return chain().PlanWrite(now, bytes);
  };
  CO_RETURN_IF_ERROR(co_await CopyAll(member, bytes, plan, writing));
  CO_ASSIGN_OR_RETURN(proto::SnapshotReply reply, co_await Locate(access));
  reply.set_order(++last_order_);
  co_return reply;
}

// A keeper that has been excluded may not know it, and its successor may have
// let others overwrite the base.
Task<Keeper::Reply> Keeper::Locate(const Access& access) {
  if (access.confirm())
    CO_RETURN_IF_ERROR(co_await repository_->CheckStillOurs());
  CO_ASSIGN_OR_RETURN(const size_t index, chain().IndexOf(access.number()));
  proto::SnapshotReply reply;
  for (proto::Place& place : chain().Locate(index, RangeOf(access.bytes()))) {
    *reply.add_places() = std::move(place);
  }
  reply.set_version(repository_->version());
  co_return reply;
}

Keeper::Reply Keeper::Compare(const Access& access) const {
  ASSIGN_OR_RETURN(const size_t index, chain().IndexOf(access.number()));
  if (access.number() != term_.value().restoring) {
    return PosixError(
        EAGAIN, "the filesystem is not being restored from that snapshot");
  }
  proto::SnapshotReply reply;
  for (proto::Place& place :
       chain().Differences(index, access.bytes().begin())) {
    *reply.add_places() = std::move(place);
  }
  return reply;
}

Task<Status> Keeper::CopyAll(uint64_t member, Range bytes, Plan plan,
                             std::optional<Lock>& writing) {
  while (true) {
    if (!writing)
      co_await writing.emplace(chain_lock_, SharedMutex::Mode::kShared)
          .Granted();
    while (copying_.Overlaps(bytes)) co_await changed_.Wait();
    CO_ASSIGN_OR_RETURN(std::vector<Chain::Copy> copies, plan());
    if (copies.empty()) break;
    uint64_t needed_bytes = 0;
    for (const Chain::Copy& copy : copies) {
      if (!copy.offset_bytes)
        needed_bytes += RangeOf(copy.from.bytes()).length();
    }
    if (needed_bytes > repository_->RoomBytes()) {
      writing.reset();
      CO_RETURN_IF_ERROR(co_await MakeRoom(needed_bytes));
      continue;
    }
    copying_.Add(bytes);
    const absl::Cleanup end = [this, bytes] {
      copying_.Remove(bytes);
      changed_.NotifyAll();
    };
    CO_RETURN_IF_ERROR(co_await Copy(member, std::move(copies)));
    // The next copies may overwrite the sources of these.
    CO_RETURN_IF_ERROR(co_await repository_->Commit());
    if (const auto more = plan(); more.ok() && more->empty())
      co_return OkStatus();
  }
  co_return co_await repository_->Commit();
}

Task<Status> Keeper::Copy(uint64_t member, std::vector<Chain::Copy> copies) {
  proto::KeeperOrder order;
  proto::Transaction made;
  std::vector<Range> lent;
  for (const Chain::Copy& copy : copies) {
    const Extent source = {RangeOf(copy.from.bytes()),
                           copy.from.offset_bytes()};
    const std::vector<Range> runs =
        copy.offset_bytes
            ? std::vector{Extent{source.bytes, *copy.offset_bytes}.stored()}
            : repository_->Lend(source.bytes.length());
    Range part = {0, source.bytes.begin};
    for (const Range run : runs) {
      part = {part.end, part.end + run.length()};
      proto::KeeperOrder::Copy& one = *order.add_copies();
      *one.mutable_from()->mutable_bytes() = SpanOf(part);
      one.mutable_from()->set_kind(copy.from.kind());
      one.mutable_from()->set_offset_bytes(source.Within(part).offset_bytes);
      one.set_to_bytes(run.begin);
      AddCopied(made, copy.to, copy.written, {part, run.begin});
      lent.push_back(run);
    }
  }
  if (!growing_ahead_ && !cannot_grow_ &&
      repository_->RoomBytes() < repository_->size_bytes() / 2) {
    scope_.Spawn(GrowAhead());
  }
  // What the log still leads to must not be overwritten.
  Status status;
  if (std::ranges::any_of(copies, [](const Chain::Copy& copy) {
        return copy.offset_bytes.has_value();
      })) {
    status = co_await repository_->Commit();
  }
  if (status.ok())
    status = model::Unpack(co_await Give(member, std::move(order))).status();
  if (!status.ok()) {
    for (const Range run : lent) repository_->TakeBack(run);
    co_return status;
  }
  repository_->Apply(made);
  co_return OkStatus();
}

}  // namespace covey::snapshot
