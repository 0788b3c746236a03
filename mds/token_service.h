#pragma once

#include <map>

#include "absl/container/btree_map.h"
#include "mds/claim_table.h"
#include "mds/lease_table.h"
#include "mds/reaper.h"
#include "mds/records.h"
#include "mds/session.h"
#include "tokens/token_server.h"

namespace covey::mds {

using tokens::TokenSet;

// Runs a TokenServer for each inode that clients use, and sends its messages
// with the metadata that the tokens protect.
class TokenService {
 public:
  // Tokens that the server holds while it works for a client.
  struct Loan {
    InodeId inode = 0;
    ClientId borrower = 0;
    ClientId lender = 0;
    TokenSet lent;
  };

  TokenService(const Sessions& sessions, Records& records, LeaseTable& leases,
               Reaper& reaper)
      : sessions_(sessions),
        records_(records),
        leases_(leases),
        reaper_(reaper) {}

  void Request(Session& session, const proto::TokenRequest& request);
  void Return(ClientId client, const proto::TokenReturn& returned);
  void AcknowledgeCompany(ClientId client, InodeId id);
  // Gives the tokens for an inode's attributes, if they are free.
  void OfferAttributes(ClientId client, InodeId id);
  // The other clients that keep them from being free.
  std::vector<ClientId> InTheWayOfAttributes(ClientId client, InodeId id) const;
  StatusOr<proto::Reply> Claim(ClientId client,
                               const proto::Call::Claim& claim);

  Task<Loan> Borrow(InodeId id, TokenSet needs, ClientId lender, TokenSet lent);
  void Repay(const Loan& loan);

  void OnCreated(ClientId client, InodeId id);
  void OnOrphaned(InodeId id);
  void Restore(ClientId client, const proto::ClientManifest& manifest);
  // Drops the client's requests.
  void Interrupt(ClientId client);
  // Requires: `client` can no longer write to the disk.
  void Evict(ClientId client);

  bool InUse(InodeId id) const { return inodes_.contains(id); }
  TokenSet HeldBy(ClientId client, InodeId id) const;
  void Describe(InodeId id, proto::Description& description) const;
  // How many inodes have no name, but are still in use.
  uint64_t orphans() const { return orphans_; }

 private:
  // Calls `change` on the inode's TokenServer, and acts on the outcome.
  template <typename Change>
  void Update(InodeId id, Change change);
  // Those that `client` holds, or that anyone waits for.
  std::vector<InodeId> Involving(ClientId client) const;
  void Deliver(InodeId id, const tokens::Message& message);
  Status FillGrant(const tokens::Message& message, proto::Grant& grant);
  Status CheckExists(InodeId id);

  const Sessions& sessions_;
  Records& records_;
  LeaseTable& leases_;
  Reaper& reaper_;
  absl::btree_map<InodeId, tokens::TokenServer> inodes_;
  ClaimTable claims_;
  uint64_t orphans_ = 0;
  ClientId last_borrower_ = ClientId{1} << 63;  // Above every real client.
  std::map<ClientId, Promise<Done>> borrowers_;
};

}  // namespace covey::mds
