#include "mdc/client.h"

#include <algorithm>
#include <cerrno>

#include "base/deadline.h"
#include "model/remap.h"

namespace covey::mdc {
namespace {

using tokens::Read;
using tokens::Write;

constexpr uint64_t kMaxDirtyBytes = 64 * kMiB;
// All is durable by then, and the next server needs no goodbye.
constexpr Duration kGoodbyePatience = 5s;

uint64_t DirtyBytes(const ClientOptions& options) {
  return std::min(options.cache_bytes / 4, kMaxDirtyBytes);
}

Task<Status> StatusOf(Future<StatusOr<proto::Reply>> reply) {
  co_return (co_await reply).status();
}

}  // namespace

Client::Client(Runtime runtime, volume::Volume& volume, cms::Lease& lease,
               UpperCache& upper, const ClientOptions& options)
    : executor_(runtime.executor),
      upper_(upper),
      is_agent_(options.hello.agent()),
      link_(runtime.executor, lease, options.hello, *this),
      disk_(runtime.executor, volume, link_),
      log_(runtime.executor, link_, disk_),
      space_(link_, log_, volume.stripe_bytes()),
      metadata_(runtime.clock, link_, log_),
      writeback_(runtime.executor, disk_, space_, metadata_, log_,
                 DirtyBytes(options)),
      cache_(runtime, link_, log_, metadata_, writeback_, upper,
             options.cache_bytes - DirtyBytes(options)),
      names_(runtime.clock, link_, log_, space_, metadata_, writeback_, disk_,
             cache_),
      attributes_(log_, space_, metadata_, cache_),
      reader_(disk_, metadata_, writeback_, cache_),
      writer_(log_, space_, metadata_, writeback_, cache_, reader_),
      direct_writer_(link_, disk_, log_, space_, metadata_, writeback_, cache_,
                     writer_),
      managed_(link_, log_, metadata_, writeback_, cache_, reader_,
               direct_writer_),
      locks_(link_),
      scope_(runtime.executor) {}

Task<StatusOr<Held>> Client::Use(InodeId id, Access access) {
  if (const InodePtr inode = cache_.Peek(id, TokensFor(access))) {
    if (auto hold = inode->TryHold(TokensFor(access))) {
      co_return Held{inode, *std::move(hold)};
    }
  }
  // The size comes too, with whatever else the first call will need.
  constexpr TokenSet kToChange = Read(kAttr) | Write(kSize, kExtent, kTimes);
  const TokenSet soon =
      access == Access::kExclusive ? kToChange : Read(kSize, kExtent);
  const TokenSet wants = access == Access::kRead
                             ? Read(kAttr) | Write(kTimes)
                             : TokensFor(Access::kExclusive) | kToChange;
  CO_ASSIGN_OR_RETURN(
      Held held, co_await cache_.Acquire(id, TokensFor(access) | soon, wants));
  if (!model::IsRegular(held->record)) co_return PosixError(EINVAL);
  held.hold.Keep(TokensFor(access));
  co_return held;
}

Task<Status> Client::Sync(InodeId id, bool data_only) {
  // Another node returns these only when its changes are durable.
  const TokenSet needs = data_only ? Read(kSize) : kAttributeTokens;
  CO_ASSIGN_OR_RETURN(Held held, co_await cache_.Acquire(id, needs));
  const InodePtr inode = held.inode;
  Status lost = co_await writeback_.Flush(*inode);
  if (writeback_.losses().TakeUntold(id)) lost = PosixError(EIO);
  if (inode->record.lost_writes()) {
    held = {};
    CO_ASSIGN_OR_RETURN(held, co_await cache_.Acquire(id, Write(kSize)));
    CO_RETURN_IF_ERROR(
        metadata_.Perform(model::LostWritesOperation(id, false), *held));
    lost = PosixError(EIO);
  }
  held = {};
  if (model::IsRegular(inode->record)) {
    disk_.AssumeWritten();  // By whichever node had the file before.
    CO_RETURN_IF_ERROR(co_await disk_.Flush());
  }
  if (!data_only) metadata_.LogTimes(*inode);
  CO_RETURN_IF_ERROR(co_await log_.MakeDurable(
      data_only ? inode->last_change : inode->last_operation));
  co_return lost;
}

void Client::ReportLoss(CachedInode& inode, const Status& why) {
  writeback_.ReportLoss(inode, why);
}

Task<Status> Client::SyncAll() {
  Status status = co_await Settle();
  writeback_.losses().ClearUnreported();
  co_return status;
}

Task<Status> Client::Settle(bool return_space) {
  co_await writeback_.FlushAll();
  if (return_space) space_.ReturnSpare();
  Status status = co_await disk_.Flush();
  status.Update(co_await log_.MakeDurable(log_.last()));
  co_return writeback_.losses().unreported().ok()
      ? status
      : writeback_.losses().unreported();
}

Task<StatusOr<proto::Usage>> Client::GetUsage() {
  proto::Call call;
  call.mutable_usage();
  CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                      co_await link_.Call(std::move(call)));
  co_return reply.usage();
}

Task<StatusOr<proto::Description>> Client::Describe(InodeId id) {
  CO_RETURN_IF_ERROR(co_await log_.WaitUntilSent(log_.last()));
  proto::Call call;
  call.set_describe(id);
  CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                      co_await link_.Call(std::move(call)));
  co_return reply.description();
}

Task<Status> Client::Leave() {
  leaving_ = true;
  Status status = co_await SyncAll();
  if (link_.status().ok()) status.Update(co_await SayGoodbye());
  co_await WaitUntilStopped();
  co_return status;
}

Task<> Client::WaitUntilStopped() {
  while (!stopped_) co_await changed_.Wait();
}

void Client::OnMessage(const proto::ServerMessage& message) {
  using Message = proto::ServerMessage;
  switch (message.kind_case()) {
    case Message::kProgress:
      log_.OnProgress(message.progress());
      break;
    case Message::kGrant:
      cache_.OnGrant(message.grant());
      break;
    case Message::kRecall:
      cache_.OnRecall(message.recall());
      break;
    case Message::kRecallIfUnused:
      cache_.OnRecallIfUnused(message.recall_if_unused());
      break;
    case Message::kCompany:
      cache_.OnCompany(message.company());
      break;
    case Message::kRefusal:
      cache_.OnRefusal(message.refusal());
      break;
    case Message::kQuestion:
      scope_.Spawn(Answer(message.question()));
      break;
    default:
      link_.Fail(PosixError(EPROTO, "the server sent an unknown message"));
  }
}

void Client::OnFailure() {
  log_.OnFailure();
  cache_.OnFailure();
  (void)Start(scope_, SayGoodbye());
}

void Client::Describe(proto::ClientManifest& manifest) {
  cache_.Describe(manifest);
  locks_.Describe(manifest);
  upper_.DescribeLeases(manifest);
  space_.Describe(manifest);
  log_.Describe(manifest);
}

Task<> Client::Answer(proto::Question question) {
  // Each server numbers its own questions.
  const std::optional<uint64_t> asker = handle()->epoch();
  const bool about_space =
      question.has_report_space() || question.has_return_space();
  if (question.has_revoke_names()) {
    co_await upper_.RevokeNames(question.revoke_names());
  }
  if (question.has_directory_moved()) {
    co_await upper_.OnDirectoryMoved(question.directory_moved());
  }
  if (question.has_share_attributes()) {
    co_await cache_.ShareAttributes(question.share_attributes().inodes());
  }
  if (about_space || question.has_catch_up()) upper_.CatchUp();
  if (about_space) co_await cache_.ReleaseOrphans();
  if (question.has_return_space()) space_.ReturnSpare();
  if (about_space || question.has_send_log()) {
    (co_await log_.WaitUntilSent(log_.last())).IgnoreError();
  }
  if (handle()->epoch() != asker) co_return;
  proto::ClientMessage message;
  message.mutable_answer()->set_id(question.id());
  message.mutable_answer()->set_spare_blocks(space_.spare_blocks());
  link_.Send(message);
}

Task<Status> Client::SayGoodbye() {
  co_await disk_.WaitUntilIdle();
  const Status status = co_await Within(
      executor_, kGoodbyePatience, StatusOf(link_.SayGoodbye()), OkStatus());
  stopped_ = true;
  changed_.NotifyAll();
  co_return status;
}

}  // namespace covey::mdc
