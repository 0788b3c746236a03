#include "tokens/token_server.h"

#include <algorithm>
#include <utility>

namespace covey::tokens {

namespace {

using Kind = Message::Kind;

// The map tokens that are at shared-write in `held`.
TokenSet SharedMapTokens(TokenSet held) {
  return (held & kMapTokens).Except(held.Readable());
}

}  // namespace

Messages TokenServer::Request(ClientId client, TokenSet needs, TokenSet wants) {
  waiters_.push_back({client, needs, wants});
  return GrantWaiters();
}

Messages TokenServer::Offer(ClientId client, TokenSet wants) {
  Messages out;
  const TokenSet free = FreeOf(client, wants);
  if (!HeldBy(client).Covers(free)) {
    Grant({.kind = Kind::kOffer, .to = client, .tokens = free}, out);
  }
  return out;
}

void TokenServer::Adopt(ClientId client, TokenSet tokens, bool alone) {
  Holder& holder = HolderFor(client);
  holder.held = tokens;
  holder.alone = alone && tokens.Has(Token::kIoExcl);
}

Messages TokenServer::Return(ClientId client, TokenSet from, TokenSet to) {
  Lower(client, from, to);
  return GrantWaiters();
}

Messages TokenServer::AcknowledgeCompany(ClientId client) {
  for (Holder& holder : holders_) {
    if (holder.client == client && holder.told_of_company) {
      holder.alone = holder.told_of_company = false;
    }
  }
  return GrantWaiters();
}

Messages TokenServer::Borrow(ClientId borrower, TokenSet needs, ClientId lender,
                             TokenSet lent) {
  Lower(lender, lent, {});
  return Request(borrower, needs);
}

Messages TokenServer::Repay(ClientId borrower, ClientId lender, TokenSet lent) {
  const TokenSet borrowed = HeldBy(borrower);
  Lower(borrower, borrowed, {});
  Messages out;
  if (const TokenSet owed = lent & borrowed; !owed.empty()) {
    Grant({.kind = Kind::kOffer, .to = lender, .tokens = owed}, out);
  }
  return GrantWaiters(std::move(out));
}

Messages TokenServer::RecallIfUnused() {
  unlinked_ = true;
  Messages out;
  for (const Holder& holder : holders_) {
    out.push_back({.kind = Kind::kRecallIfUnused, .to = holder.client});
  }
  return out;
}

Messages TokenServer::Interrupt(ClientId client) {
  std::erase_if(waiters_, [&](const Waiter& w) { return w.client == client; });
  return GrantWaiters();
}

Messages TokenServer::Evict(ClientId client) {
  std::erase_if(waiters_, [&](const Waiter& w) { return w.client == client; });
  return Return(client, HeldBy(client), {});
}

TokenSet TokenServer::HeldBy(ClientId client) const {
  const auto* it = std::ranges::find(holders_, client, &Holder::client);
  return it == holders_.end() ? TokenSet() : it->held;
}

TokenServer::Holder& TokenServer::HolderFor(ClientId client) {
  auto* it = std::ranges::find(holders_, client, &Holder::client);
  return it == holders_.end() ? holders_.emplace_back(Holder{.client = client})
                              : *it;
}

TokenSet TokenServer::HeldByOthers(ClientId client) const {
  TokenSet held;
  for (const Holder& holder : holders_) {
    if (holder.client != client) held = held | holder.held;
  }
  return held;
}

void TokenServer::Lower(ClientId client, TokenSet from, TokenSet to) {
  auto* holder = std::ranges::find(holders_, client, &Holder::client);
  if (holder == holders_.end()) return;
  const TokenSet granted_since = holder->held - from;
  holder->held = holder->held - (from - to).Except(granted_since);
  if (!holder->held.Has(Token::kIoExcl)) {
    holder->alone = holder->told_of_company = false;
  }
  if (holder->held.empty()) holders_.erase(holder);
}

Messages TokenServer::GrantWaiters(Messages out) {
  while (GrantNext(out)) {
  }
  return out;
}

bool TokenServer::GrantNext(Messages& out) {
  bool data_lane_blocked = false;
  for (auto it = waiters_.begin(); it != waiters_.end(); ++it) {
    const Waiter waiter = *it;
    const Lane lane = LaneOf(waiter.needs);
    if (lane == Lane::kData && data_lane_blocked) continue;
    const TokenSet taken = ClearWay(waiter, out);
    if (taken.Touches(kDataTokens)) {
      data_lane_blocked = true;
      continue;
    }
    // Nobody overtakes, or a stream of readers would starve a writer.
    if (!taken.empty()) return false;
    waiters_.erase(it);
    Grant({.to = waiter.client,
           .tokens = waiter.needs | FreeOf(waiter.client, waiter.wants),
           .lane = lane},
          out);
    return true;
  }
  return false;
}

TokenSet TokenServer::ClearWay(const Waiter& waiter, Messages& out) {
  // Read and shared-write add up to write, which the waiter can have only if
  // nobody else has that token. Otherwise it gives up its own level first.
  const TokenSet own = HeldBy(waiter.client);
  const TokenSet crossed =
      (own | waiter.needs).Written() - own.Written() - waiter.needs.Written();
  const TokenSet own_keep =
      TokenSet::All()
          .Except(crossed.Only(HeldByOthers(waiter.client)))
          .Except(SharedMapTokens(own).Only(waiter.needs.Readable()));

  TokenSet taken;
  for (Holder& holder : holders_) {
    const bool other = holder.client != waiter.client;
    const TokenSet keep = other ? waiter.needs.LeavesOthers() : own_keep;
    const TokenSet excess = holder.held - keep;
    taken = taken | excess.AtWrite();
    // What the waiter is giving back must arrive first. Otherwise each grant
    // could find another part of its needs gone, for ever.
    if (!other) taken = taken | ((own - holder.keep) & waiter.needs).AtWrite();
    if (!(excess & holder.keep).empty()) {
      holder.keep = holder.keep - excess;
      out.push_back({.kind = Kind::kRecall,
                     .to = holder.client,
                     .tokens = TokenSet::All() - excess});
    }
    if (other && holder.alone && waiter.needs.Has(Token::kIoExcl)) {
      taken = taken | Write(Token::kIoExcl);
      if (!std::exchange(holder.told_of_company, true)) {
        out.push_back({.kind = Kind::kCompany, .to = holder.client});
      }
    }
  }
  return taken;
}

TokenSet TokenServer::FreeOf(ClientId client, TokenSet wants) const {
  TokenSet allowed = TokenSet::All();
  for (const Holder& holder : holders_) {
    if (holder.client == client) continue;
    allowed = allowed & holder.held.LeavesOthers();
    if (holder.alone) allowed = allowed - Write(Token::kIoExcl);
  }
  for (const Waiter& waiter : waiters_) {
    if (waiter.client != client) {
      allowed = allowed & waiter.needs.LeavesOthers();
    }
  }
  // What the client has is not topped up to write against a waiter, and what it
  // is giving back is not pressed on it again.
  TokenSet free = wants & allowed;
  for (const Holder& holder : holders_) {
    if (holder.client != client) continue;
    free = free.Except(holder.held - allowed)
               .Except(holder.held - holder.keep)
               .Except(SharedMapTokens(holder.held));
  }
  return free;
}

void TokenServer::Grant(Message message, Messages& out) {
  const bool alone = !HeldByOthers(message.to).Has(Token::kIoExcl);
  const TokenSet before = HeldBy(message.to);
  const TokenSet raised =
      (before | message.tokens).Only(message.tokens - before);
  if (!raised.empty()) {
    Holder& holder = HolderFor(message.to);
    holder.held = before | raised;
    holder.keep = holder.keep | raised.AtWrite();
    if (raised.Has(Token::kIoExcl)) message.alone = holder.alone = alone;
  }
  message.tokens = raised;
  out.push_back(message);
  if (unlinked_) {
    out.push_back({.kind = Kind::kRecallIfUnused, .to = message.to});
  }
}

}  // namespace covey::tokens
