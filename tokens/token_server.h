#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "tokens/token_set.h"

namespace covey::tokens {

using ClientId = uint64_t;

struct Message {
  enum class Kind : uint8_t {
    // Answers a request. `tokens` are the levels that rose, and no others: the
    // client may be returning the rest at this moment.
    kGrant,
    // Like a grant, but nobody asked.
    kOffer,
    // The client may keep no more than `tokens`.
    kRecall,
    // The inode has no name left: return everything once it is not in use.
    kRecallIfUnused,
    // Another client is about to get IOEXCL. Answer with AcknowledgeCompany.
    kCompany,
  };

  Kind kind = Kind::kGrant;
  ClientId to = 0;
  TokenSet tokens;
  Lane lane = Lane::kMetadata;  // Of the request that a grant answers.
  bool alone = false;           // In a grant: nobody else has IOEXCL.

  bool operator==(const Message&) const = default;
};
using Messages = std::vector<Message>;

// Decides which clients may cache one inode. Each call returns the messages
// that the caller must send, in order.
class TokenServer {
 public:
  struct Holder {
    ClientId client = 0;
    TokenSet held;
    TokenSet keep = TokenSet::All();  // Less, once it has been sent a recall.
    bool alone = false;
    bool told_of_company = false;
  };
  struct Waiter {
    ClientId client = 0;
    TokenSet needs;
    TokenSet wants;  // Granted too, if nobody is in the way.
  };

  // All of `needs` are granted at one moment, in order of arrival.
  [[nodiscard]] Messages Request(ClientId client, TokenSet needs,
                                 TokenSet wants = {});
  // Grants whichever of `wants` are free, without making anyone wait.
  [[nodiscard]] Messages Offer(ClientId client, TokenSet wants);
  // Records tokens that `client` has already: it has just created the inode, or
  // had them from an earlier server.
  void Adopt(ClientId client, TokenSet tokens, bool alone = true);

  // The client had `from`, and now has `to`. Where it was granted more in the
  // meantime, that grant stands.
  [[nodiscard]] Messages Return(ClientId client, TokenSet from, TokenSet to);
  [[nodiscard]] Messages AcknowledgeCompany(ClientId client);

  // Requests `needs` for `borrower`, which acts for `lender`. The lender has
  // stopped using `lent`, which saves recalling them.
  [[nodiscard]] Messages Borrow(ClientId borrower, TokenSet needs,
                                ClientId lender, TokenSet lent);
  // Ends the loan. The lender gets `lent` back ahead of every waiter.
  [[nodiscard]] Messages Repay(ClientId borrower, ClientId lender,
                               TokenSet lent);

  // Asks every holder, present or future, to let go of the inode when it can.
  [[nodiscard]] Messages RecallIfUnused();

  // Drops the requests of a client that cannot be reached. It keeps its tokens.
  [[nodiscard]] Messages Interrupt(ClientId client);
  // Drops the tokens and requests of a client that has left.
  // Requires: it can no longer write to the disk.
  [[nodiscard]] Messages Evict(ClientId client);

  bool unlinked() const { return unlinked_; }
  bool idle() const { return holders_.empty() && waiters_.empty(); }
  TokenSet HeldBy(ClientId client) const;
  std::span<const Holder> holders() const { return holders_; }
  std::span<const Waiter> waiters() const { return waiters_; }

 private:
  Holder& HolderFor(ClientId client);
  TokenSet HeldByOthers(ClientId client) const;
  void Lower(ClientId client, TokenSet from, TokenSet to);

  Messages GrantWaiters(Messages out = {});
  bool GrantNext(Messages& out);
  // Recalls what stands in the way of `waiter`, unless that was done before.
  // Returns those of its needs that are not free yet.
  TokenSet ClearWay(const Waiter& waiter, Messages& out);
  TokenSet FreeOf(ClientId client, TokenSet wants) const;
  void Grant(Message message, Messages& out);

  absl::InlinedVector<Holder, 1> holders_;
  std::vector<Waiter> waiters_;
  bool unlinked_ = false;
};

}  // namespace covey::tokens
