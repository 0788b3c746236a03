#include "mds/token_service.h"

#include <cerrno>

#include "absl/container/flat_hash_set.h"
#include "model/error.h"
#include "model/inode.h"

namespace covey::mds {
namespace {

using tokens::Level;
using tokens::Message;
using tokens::TokenServer;
using enum tokens::Token;

constexpr size_t kExtentsInGrant = 32;
constexpr size_t kExtentsInClaim = 512;
constexpr int kEntriesInGrant = 64;

}  // namespace

template <typename Change>
void TokenService::Update(InodeId id, Change change) {
  TokenServer& server = inodes_[id];
  const tokens::Messages messages = change(server);
  claims_.Prune(id, server);
  if (server.idle()) {
    if (server.unlinked()) {
      orphans_--;
      reaper_.Add(id);
    }
    inodes_.erase(id);
  }
  for (const Message& message : messages) Deliver(id, message);
}

void TokenService::Request(Session& session,
                           const proto::TokenRequest& request) {
  if (const Status exists = CheckExists(request.inode()); !exists.ok()) {
    proto::ServerMessage message;
    *message.mutable_refusal()->mutable_request() = request;
    *message.mutable_refusal()->mutable_error() = model::ToProto(exists);
    session.Send(message);
    return;
  }
  Update(request.inode(), [&](TokenServer& server) {
    return server.Request(session.id(), TokenSet::FromBits(request.needs()),
                          TokenSet::FromBits(request.wants()));
  });
}

void TokenService::Return(ClientId client, const proto::TokenReturn& returned) {
  if (returned.has_leases()) {
    leases_.Record(returned.inode(), client, returned.leases());
  }
  Update(returned.inode(), [&](TokenServer& server) {
    return server.Return(client, TokenSet::FromBits(returned.from()),
                         TokenSet::FromBits(returned.to()));
  });
}

void TokenService::AcknowledgeCompany(ClientId client, InodeId id) {
  Update(id, [&](TokenServer& server) {
    return server.AcknowledgeCompany(client);
  });
}

void TokenService::OfferAttributes(ClientId client, InodeId id) {
  if (!CheckExists(id).ok()) return;
  Update(id, [&](TokenServer& server) {
    return server.Offer(client,
                        tokens::Read(kExist) | tokens::kAttributeTokens);
  });
}

std::vector<ClientId> TokenService::InTheWayOfAttributes(ClientId client,
                                                         InodeId id) const {
  std::vector<ClientId> others;
  const auto it = inodes_.find(id);
  if (it == inodes_.end()) return others;
  for (const TokenServer::Holder& holder : it->second.holders()) {
    if (holder.client != client &&
        !holder.held.LeavesOthers().Covers(tokens::kAttributeTokens)) {
      others.push_back(holder.client);
    }
  }
  return others;
}

StatusOr<proto::Reply> TokenService::Claim(ClientId client,
                                           const proto::Call::Claim& claim) {
  if (HeldBy(client, claim.inode())[kExtent] != Level::kSharedWrite ||
      claim.begin() >= claim.least_end()) {
    return PosixError(EPROTO, "a claim without its token, or of no blocks");
  }
  proto::Reply reply;
  const Range claimed =
      claims_.Claim(claim.inode(), client, {claim.begin(), claim.wanted_end()},
                    claim.least_end());
  if (claimed.empty()) return reply;
  proto::ExtentPage& page = *reply.mutable_extents();
  ASSIGN_OR_RETURN(
      page, records_.ListExtents(claim.inode(), claimed, kExtentsInClaim));
  return reply;
}

Task<TokenService::Loan> TokenService::Borrow(InodeId id, TokenSet needs,
                                              ClientId lender, TokenSet lent) {
  const Loan loan = {id, ++last_borrower_, lender, lent};
  Future<Done> granted = borrowers_[loan.borrower].future();
  Update(id, [&](TokenServer& server) {
    return server.Borrow(loan.borrower, needs, lender, lent);
  });
  co_await granted;
  borrowers_.erase(loan.borrower);
  co_return loan;
}

void TokenService::Repay(const Loan& loan) {
  const TokenSet owed =
      sessions_.contains(loan.lender) ? loan.lent : TokenSet();
  Update(loan.inode, [&](TokenServer& server) {
    return server.Repay(loan.borrower, loan.lender, owed);
  });
}

void TokenService::OnCreated(ClientId client, InodeId id) {
  inodes_[id].Adopt(client, tokens::kCreatorTokens);
}

void TokenService::OnOrphaned(InodeId id) {
  Update(id, [&](TokenServer& server) {
    if (!server.unlinked()) orphans_++;
    return server.RecallIfUnused();
  });
}

void TokenService::Restore(ClientId client,
                           const proto::ClientManifest& manifest) {
  const absl::flat_hash_set<InodeId> alone(manifest.alone().begin(),
                                           manifest.alone().end());
  for (int i = 0; i < manifest.inodes_size(); i++) {
    const InodeId id = manifest.inodes(i);
    const TokenSet held = TokenSet::FromBits(manifest.tokens(i));
    if (!held.empty()) inodes_[id].Adopt(client, held, alone.contains(id));
    if (held[kExtent] == Level::kSharedWrite) claims_.ClaimAll(id, client);
  }
}

void TokenService::Interrupt(ClientId client) {
  for (const InodeId id : Involving(/*client=*/0)) {
    Update(id, [&](TokenServer& server) { return server.Interrupt(client); });
  }
}

void TokenService::Evict(ClientId client) {
  for (const InodeId id : Involving(client)) {
    Update(id, [&](TokenServer& server) { return server.Evict(client); });
  }
}

std::vector<InodeId> TokenService::Involving(ClientId client) const {
  std::vector<InodeId> involved;
  for (const auto& [id, server] : inodes_) {
    if (!server.HeldBy(client).empty() || !server.waiters().empty()) {
      involved.push_back(id);
    }
  }
  return involved;
}

TokenSet TokenService::HeldBy(ClientId client, InodeId id) const {
  const auto it = inodes_.find(id);
  return it == inodes_.end() ? TokenSet() : it->second.HeldBy(client);
}

void TokenService::Describe(InodeId id, proto::Description& description) const {
  const auto inode = inodes_.find(id);
  if (inode == inodes_.end()) return;
  const auto fill = [&](proto::Description::Claim& claim, ClientId client,
                        TokenSet tokens) {
    const auto it = sessions_.find(client);
    claim.set_node(it == sessions_.end() ? "(server)"
                                         : it->second->hello().node());
    claim.set_tokens(tokens.bits());
  };
  for (const auto& holder : inode->second.holders()) {
    fill(*description.add_holders(), holder.client, holder.held);
  }
  for (const auto& waiter : inode->second.waiters()) {
    fill(*description.add_waiters(), waiter.client, waiter.needs);
  }
}

void TokenService::Deliver(InodeId id, const Message& message) {
  if (const auto it = borrowers_.find(message.to); it != borrowers_.end()) {
    if (message.kind == Message::Kind::kGrant) it->second.Set({});
    return;
  }
  const auto it = sessions_.find(message.to);
  if (it == sessions_.end() || !it->second->active()) return;
  proto::ServerMessage out;
  switch (message.kind) {
    case Message::Kind::kGrant:
    case Message::Kind::kOffer:
      out.mutable_grant()->set_inode(id);
      if (const Status filled = FillGrant(message, *out.mutable_grant());
          !filled.ok()) {
        it->second->Break(filled);
        return;
      }
      break;
    case Message::Kind::kRecall:
      out.mutable_recall()->set_inode(id);
      out.mutable_recall()->set_keep(message.tokens.bits());
      break;
    case Message::Kind::kRecallIfUnused:
      out.set_recall_if_unused(id);
      break;
    case Message::Kind::kCompany:
      out.set_company(id);
      break;
  }
  it->second->Send(out);
}

Status TokenService::FillGrant(const Message& message, proto::Grant& grant) {
  const InodeId id = grant.inode();
  const TokenSet raised = message.tokens;
  grant.set_raised(raised.bits());
  grant.set_alone(message.alone);
  if (message.kind == Message::Kind::kGrant) {
    grant.set_answers(message.lane == tokens::Lane::kData
                          ? proto::Grant::DATA_LANE
                          : proto::Grant::METADATA_LANE);
  }
  ASSIGN_OR_RETURN(*grant.mutable_record(), records_.GetInode(id));
  const proto::Inode& record = grant.record();

  // These only save a call, and that call would report any damage.
  if (raised.Covers(tokens::Read(kExtent)) && model::IsRegular(record)) {
    if (auto page = records_.ListExtents(id, kEverything, kExtentsInGrant);
        page.ok()) {
      *grant.mutable_extents() = *std::move(page);
    }
  }
  if (raised.Has(kName) && model::IsDirectory(record) &&
      record.entries() <= kEntriesInGrant) {
    if (auto page = records_.ListEntries(id, 0, kEntriesInGrant); page.ok()) {
      *grant.mutable_entries() = *std::move(page);
    }
  }
  if (raised[kName] == Level::kWrite) leases_.Describe(message.to, grant);
  return OkStatus();
}

Status TokenService::CheckExists(InodeId id) {
  if (InUse(id)) return OkStatus();
  if (reaper_.Has(id)) return PosixError(ESTALE);
  return records_.GetInode(id).status();
}

}  // namespace covey::mds
