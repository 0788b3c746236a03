#pragma once

#include <array>
#include <memory>
#include <optional>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "base/future.h"
#include "tokens/token_set.h"

namespace covey::tokens {

class TokenClient;

// Keeps tokens from being returned while an operation relies on them.
class Hold {
 public:
  Hold() = default;
  Hold(Hold&&) noexcept;
  Hold& operator=(Hold) noexcept;
  ~Hold() { Keep({}); }

  TokenSet tokens() const { return tokens_; }
  // Lets go of whatever is not in `tokens`.
  void Keep(TokenSet tokens);

 private:
  friend class TokenClient;
  Hold(std::shared_ptr<TokenClient> client, TokenSet tokens);

  std::shared_ptr<TokenClient> client_;
  TokenSet tokens_;
};

// One client's tokens for one inode: who is using them, who waits for more, and
// when to give them back. The subclass carries out its decisions.
class TokenClient : public std::enable_shared_from_this<TokenClient> {
 public:
  virtual ~TokenClient() = default;

  // Holds `needs` if that takes no waiting.
  std::optional<Hold> TryHold(TokenSet needs);
  // Holds `needs`, asking the server if need be. The hold starts at the grant,
  // so every grant serves an operation before it can be recalled.
  Future<Hold> WaitToHold(TokenSet needs, TokenSet wants = {});
  // Ends every wait now, each with a hold on as much of its needs as there is.
  void Interrupt();

  // Gives up those of `tokens` that are at read level and not in use, to go
  // with a request. They come back as an offer. Call EndLoan on its reply.
  TokenSet Lend(TokenSet tokens);
  void EndLoan();

  // `lane` is that of the request which this answers, if any.
  void OnGrant(TokenSet raised, std::optional<Lane> lane);
  void OnRefusal(Lane lane);
  // The server has forgotten the requests. Those that still matter are made
  // again.
  void OnRequestsLost();
  // Starts giving back all but `keep`.
  void OnRecall(TokenSet keep);

  // What the server counts as ours.
  TokenSet owned() const { return owned_; }
  // What is left of that once every recall is answered.
  TokenSet kept() const { return owned_ & keep_ & returning_keep_; }
  TokenSet in_use() const;
  bool returning() const { return returning_keep_ != TokenSet::All(); }
  bool waiting() const { return !waiters_.empty() || asked_[0] || asked_[1]; }

 protected:
  virtual void SendRequest(TokenSet needs, TokenSet wants) = 0;
  // Nobody uses more than `keep` now, and nobody will. Flush and discard what
  // the rest protects, and later call FinishReturn.
  virtual void BeginReturn(TokenSet keep) = 0;
  // Returns what was owned until now. Tell the server, then call Advance.
  TokenSet FinishReturn();
  // Takes every step that is possible now.
  void Advance();

 private:
  friend class Hold;

  struct Waiter {
    TokenSet needs;
    TokenSet wants;
    Promise<Hold> promise;
  };

  TokenSet Usable(TokenSet needs) const;
  bool Postponing() const;
  Hold MakeHold(TokenSet tokens);
  void AdmitWaiters();
  void AskForWaiters();

  TokenSet owned_;
  TokenSet keep_ = TokenSet::All();
  TokenSet returning_keep_ = TokenSet::All();
  uint16_t loans_ = 0;
  std::array<bool, 2> asked_ = {};          // By lane.
  absl::InlinedVector<TokenSet, 4> holds_;  // One for each Hold.
  std::vector<Waiter> waiters_;
};

}  // namespace covey::tokens
