// The part of Server that answers calls.
#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "mds/server.h"
#include "model/error.h"
#include "model/remap.h"

namespace covey::mds {
namespace {

using Call = proto::Call;
using enum tokens::Token;

constexpr Duration kCreatorPatience = 60s;
// Two kernels that are both renaming would wait for each other.
constexpr Duration kMovePatience = 500ms;
// A listing does not need the attributes, so it waits only so long for them.
constexpr Duration kSharePatience = 100ms;
constexpr int kEntriesPerPage = 512;
constexpr size_t kExtentsPerPage = 512;

}  // namespace

Task<> Server::RequestTokens(SessionPtr session, proto::TokenRequest request) {
  // A file handle can name an inode whose creator has not sent it to us yet.
  const InodeId id = request.inode();
  if (!services_->tokens.InUse(id)) {
    const auto creator =
        std::ranges::find_if(sessions_, [&](const auto& other) {
          return other.second != session &&
                 other.second->inodes().Overlaps({id, id + 1});
        });
    if (creator != sessions_.end()) {
      proto::Question question;
      question.mutable_send_log();
      co_await creator->second->Ask(question, kCreatorPatience);
    }
  }
  if (session->active()) services_->tokens.Request(*session, request);
}

Task<> Server::Serve(SessionPtr session, Call call) {
  if (call.has_wait_lock()) {
    locks_.Wait(*session, call.id(), call.wait_lock());
    co_return;
  }
  StatusOr<proto::Reply> reply = co_await Answer(session, call);
  if (ErrnoOf(reply.status()) == EUCLEAN) {
    LogError("%s", reply.status().message());
  }
  session->Reply(call.id(), std::move(reply));
}

Task<StatusOr<proto::Reply>> Server::Answer(SessionPtr session,
                                            const Call& call) {
  switch (call.kind_case()) {
    case Call::kGetSpace:
      co_return co_await services_->space.GetSpace(session, call);
    case Call::kGetCredit:
      co_return co_await services_->space.GetCredit(session, call.get_credit());
    case Call::kUsage:
      co_return co_await services_->space.GetUsage();
    case Call::kList:
      co_return co_await List(*session, call.list());
    case Call::kClaim:
      co_return services_->tokens.Claim(session->id(), call.claim());
    case Call::kMapShared:
      co_return co_await MapShared(*session, call);
    case Call::kTestLock:
      co_return co_await locks_.Test(session, call.test_lock());
    case Call::kTryLock:
      co_return co_await locks_.Try(session, call.try_lock());
    case Call::kRevokeNames:
      co_await leases_.Revoke(session->id(), call.revoke_names());
      co_return proto::Reply();
    case Call::kAnnounceMove:
      co_await AnnounceMove(session->id(), call.announce_move());
      co_return proto::Reply();
    case Call::kRaise:
    case Call::kTakeEvents:
    case Call::kAnswerEvent:
    case Call::kListFiles:
      co_return co_await AnswerForHsm(call);
    default:
      co_return Read(*session, call);
  }
}

Task<StatusOr<proto::Reply>> Server::AnswerForHsm(const Call& call) {
  proto::Reply reply;
  if (call.has_raise()) {
    CO_RETURN_IF_ERROR(co_await events_.Raise(call.raise()));
  } else if (call.has_take_events()) {
    const auto events = co_await events_.Take(call.take_events());
    reply.mutable_events()->Add(events.begin(), events.end());
  } else if (call.has_answer_event()) {
    const Call::AnswerEvent& answer = call.answer_event();
    events_.Answer(answer.id(), answer.has_error()
                                    ? model::FromProto(answer.error())
                                    : OkStatus());
  } else {
    CO_ASSIGN_OR_RETURN(*reply.mutable_files(),
                        records_.ListFiles(call.list_files(), kEntriesPerPage));
    reply.mutable_files()->set_changes(journal_.applied());
    // A copy may be deleted because its file was not listed.
    if (reply.files().next() == 0)
      CO_RETURN_IF_ERROR(co_await journal_.Commit());
  }
  co_return reply;
}

StatusOr<proto::Reply> Server::Read(const Session& session, const Call& call) {
  TokenService& tokens = services_->tokens;
  proto::Reply reply;
  switch (call.kind_case()) {
    case Call::kLookup: {
      ASSIGN_OR_RETURN(auto entry, records_.GetEntry(call.lookup().directory(),
                                                     call.lookup().name()));
      if (!entry) break;
      tokens.OfferAttributes(session.id(), entry->inode());
      *reply.mutable_entry() = *std::move(entry);
      break;
    }
    case Call::kExtents: {
      const Call::Page& page = call.extents();
      ASSIGN_OR_RETURN(
          *reply.mutable_extents(),
          records_.ListExtents(page.inode(), {page.begin(), UINT64_MAX},
                               kExtentsPerPage));
      break;
    }
    case Call::kXattrs: {
      ASSIGN_OR_RETURN(const auto xattrs, records_.GetXattrs(call.xattrs()));
      reply.mutable_xattrs()->Add(xattrs.begin(), xattrs.end());
      break;
    }
    case Call::kContains: {
      ASSIGN_OR_RETURN(
          const bool contains,
          records_.Contains(call.contains().outer(), call.contains().inner()));
      reply.set_contains(contains);
      break;
    }
    case Call::kDescribe:
      tokens.Describe(call.describe(), *reply.mutable_description());
      locks_.Describe(call.describe(), *reply.mutable_description());
      break;
    default:
      return PosixError(ENOSYS, "a call of an unknown kind");
  }
  return reply;
}

Task<StatusOr<proto::Reply>> Server::List(const Session& session,
                                          const Call::Page& page) {
  TokenService& tokens = services_->tokens;
  proto::Reply reply;
  CO_ASSIGN_OR_RETURN(
      *reply.mutable_entries(),
      records_.ListEntries(page.inode(), page.begin(), kEntriesPerPage));
  if (!page.offer_tokens()) co_return reply;

  // One question to each writer saves a recall for each of its files.
  std::map<ClientId, proto::Question> questions;
  for (const proto::Entry& entry : reply.entries().entries()) {
    for (const ClientId writer :
         tokens.InTheWayOfAttributes(session.id(), entry.inode())) {
      questions[writer].mutable_share_attributes()->add_inodes(entry.inode());
    }
  }
  std::vector<Future<std::optional<proto::Answer>>> answers;
  for (const auto& [writer, question] : questions) {
    if (const auto it = sessions_.find(writer); it != sessions_.end()) {
      answers.push_back(it->second->Ask(question, kSharePatience));
    }
  }
  for (auto& answer : answers) co_await answer;
  if (!session.active()) co_return PosixError(EIO);

  for (const proto::Entry& entry : reply.entries().entries()) {
    tokens.OfferAttributes(session.id(), entry.inode());
  }
  co_return reply;
}

Task<StatusOr<proto::Reply>> Server::MapShared(Session& session,
                                               const Call& call) {
  const Call::MapShared& request = call.map_shared();
  TokenService& tokens = services_->tokens;
  const TokenSet needs = tokens::kMapTokens;
  if (!tokens.HeldBy(session.id(), request.inode()).Has(kPageDirty)) {
    co_return PosixError(EPROTO, "a write without its token");
  }
  const TokenService::Loan loan =
      co_await tokens.Borrow(request.inode(), needs, session.id(),
                             TokenSet::FromBits(request.lent()) & needs);
  Status status = session.active() ? OkStatus() : PosixError(EIO);
  proto::CallResult done = results_.Find(session.id(), call);
  while (status.ok() &&
         std::cmp_less(done.extents_mapped(), request.extents_size())) {
    const proto::Extent& extent =
        request.extents(static_cast<int>(done.extents_mapped()));
    done.set_extents_mapped(done.extents_mapped() + 1);
    const proto::Operation operation = model::MapOperation(
        request.inode(), extent,
        (extent.file_block() + extent.length_blocks()) * kBlockBytes);
    status = Apply(session, operation, [&](Batch& batch) {
      results_.Put(session.id(), call, done, batch);
    });
  }
  status.Update(co_await journal_.Commit());
  tokens.Repay(loan);
  CO_RETURN_IF_ERROR(status);
  co_return proto::Reply();
}

Task<> Server::AnnounceMove(ClientId mover, const proto::Link& move) {
  proto::Question question;
  *question.mutable_directory_moved() = move;
  std::vector<Future<std::optional<proto::Answer>>> answers;
  for (const auto& [id, session] : sessions_) {
    if (id != mover && !services_->tokens.HeldBy(id, move.inode()).empty()) {
      answers.push_back(session->Ask(question, kMovePatience));
    }
  }
  for (auto& answer : answers) co_await answer;
}

Task<> Server::SayGoodbye(SessionPtr session, uint64_t call) {
  if (!sessions_.contains(session->id())) co_return;
  session->Retire();
  Status status = Release(session->id());
  status.Update(co_await journal_.Commit());
  session->Reply(call, status.ok() ? StatusOr<proto::Reply>(proto::Reply())
                                   : StatusOr<proto::Reply>(status));
}

}  // namespace covey::mds
