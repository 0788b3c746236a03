#include "tokens/token_client.h"

#include <algorithm>
#include <utility>

namespace covey::tokens {
namespace {

// A map token that is no longer good for reading goes altogether.
TokenSet WithWholeMapTokens(TokenSet losing) {
  return losing | (losing.Readable() & kMapTokens).AtWrite();
}

}  // namespace

Hold::Hold(std::shared_ptr<TokenClient> client, TokenSet tokens)
    : client_(std::move(client)), tokens_(tokens) {}

Hold::Hold(Hold&& other) noexcept
    : client_(std::move(other.client_)),
      tokens_(std::exchange(other.tokens_, {})) {}

Hold& Hold::operator=(Hold other) noexcept {
  std::swap(client_, other.client_);
  std::swap(tokens_, other.tokens_);
  return *this;
}

void Hold::Keep(TokenSet tokens) {
  if (tokens.Covers(tokens_)) return;
  auto* entry = std::ranges::find(client_->holds_, tokens_);
  *entry = tokens_ = tokens_ & tokens;
  const std::shared_ptr<TokenClient> client = client_;
  if (tokens_.empty()) {
    client->holds_.erase(entry);
    client_.reset();
  }
  client->Advance();
}

std::optional<Hold> TokenClient::TryHold(TokenSet needs) {
  if (Usable(needs) != needs) return std::nullopt;
  return MakeHold(needs);
}

Future<Hold> TokenClient::WaitToHold(TokenSet needs, TokenSet wants) {
  Future<Hold> hold =
      waiters_.emplace_back(Waiter{needs, wants, {}}).promise.future();
  Advance();
  return hold;
}

void TokenClient::Interrupt() {
  for (const Waiter& waiter : std::exchange(waiters_, {})) {
    waiter.promise.Set(MakeHold(Usable(waiter.needs)));
  }
}

TokenSet TokenClient::Lend(TokenSet tokens) {
  loans_++;
  if (returning()) return {};
  const TokenSet lent = (owned_ & tokens).Except(owned_.Written() | in_use());
  owned_ = owned_ - lent;
  return lent;
}

void TokenClient::EndLoan() {
  loans_--;
  Advance();
}

void TokenClient::OnGrant(TokenSet raised, std::optional<Lane> lane) {
  owned_ = owned_ | raised;
  keep_ = keep_ | raised.AtWrite();  // Recalls so far were of the old levels.
  // Only the client itself gives up EXIST, and it has found a use after all.
  if (!raised.empty()) keep_ = keep_ | Write(Token::kExist);
  if (lane) asked_.at(static_cast<size_t>(*lane)) = false;
  Advance();
}

void TokenClient::OnRefusal(Lane lane) {
  asked_.at(static_cast<size_t>(lane)) = false;
  Interrupt();
}

void TokenClient::OnRequestsLost() {
  asked_ = {};
  Advance();
}

void TokenClient::OnRecall(TokenSet keep) {
  keep_ = keep_ - WithWholeMapTokens(TokenSet::All() - keep);
  Advance();
}

TokenSet TokenClient::in_use() const {
  TokenSet used;
  for (const TokenSet hold : holds_) used = used | hold;
  return used;
}

TokenSet TokenClient::FinishReturn() {
  const TokenSet before = owned_;
  owned_ = owned_ & std::exchange(returning_keep_, TokenSet::All());
  return before;
}

void TokenClient::Advance() {
  if (waiters_.empty() && keep_.Covers(owned_)) return;
  AdmitWaiters();
  AskForWaiters();
  if (returning() || Postponing()) return;
  TokenSet ready = (owned_ - keep_).Except(in_use() - keep_);
  // The last token to go, as its return may free the inode.
  if (ready != owned_ && ready.Has(Token::kExist)) {
    ready = ready.Except(Read(Token::kExist));
  }
  if (ready.empty()) return;
  returning_keep_ = TokenSet::All() - WithWholeMapTokens(ready);
  BeginReturn(returning_keep_);
}

TokenSet TokenClient::Usable(TokenSet needs) const {
  const bool may_pass = LaneOf(needs) == Lane::kMetadata && Postponing();
  return needs & (may_pass ? owned_ & returning_keep_ : kept());
}

// Whoever holds recalled data tokens may need the others to finish, so those
// stay until then. Not if it must ask for one, though, or has the server take
// one for it: each would keep what the other is waiting for.
bool TokenClient::Postponing() const {
  return (in_use() - keep_).Touches(kDataTokens) && loans_ == 0 &&
         !asked_[static_cast<size_t>(Lane::kMetadata)];
}

Hold TokenClient::MakeHold(TokenSet tokens) {
  if (tokens.empty()) return {};
  holds_.push_back(tokens);
  return {shared_from_this(), tokens};
}

void TokenClient::AdmitWaiters() {
  std::vector<Waiter> admitted;  // Dropping an abandoned one calls Advance.
  for (auto it = waiters_.begin(); it != waiters_.end();) {
    if (Usable(it->needs) != it->needs) {
      ++it;
      continue;
    }
    it->promise.Set(MakeHold(it->needs));
    admitted.push_back(std::move(*it));
    it = waiters_.erase(it);
  }
}

void TokenClient::AskForWaiters() {
  for (const Waiter& waiter : waiters_) {
    bool& asked = asked_.at(static_cast<size_t>(LaneOf(waiter.needs)));
    // If it waits only for our own return, the server has nothing to add yet.
    if (asked || owned_.Covers(waiter.needs)) continue;
    asked = true;
    SendRequest(waiter.needs, waiter.wants);
  }
}

}  // namespace covey::tokens
