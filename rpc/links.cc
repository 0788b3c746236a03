#include "rpc/links.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"

namespace covey::rpc {
namespace {

// Enough for a peer that dials every address. Older ones are dead, though a
// broken network may never say so.
constexpr size_t kMostChannelsFromOnePeer = 16;
// A handshake costs both hosts some 10 ms. Hosts that are too busy to finish
// one in time must not be given ever more to do.
constexpr int kMostDoublings = 2;

std::string ServiceOf(uint64_t id) {
  return absl::StrCat(std::string(Links::kService), id, "/");
}

}  // namespace

std::optional<std::string> Links::AddressOf(uint64_t peer) const {
  const auto it = links_.find(peer);
  return it == links_.end() ? std::nullopt : it->second.last_address;
}

void Links::Accept(std::string_view service, std::unique_ptr<Channel> channel) {
  const std::string ours = ServiceOf(self_);
  uint64_t from = 0;
  if (!service.starts_with(ours) ||
      !absl::SimpleAtoi(std::string(service.substr(ours.size())), &from)) {
    return;
  }
  if (accepted_.count(from) == kMostChannelsFromOnePeer) {
    accepted_.erase(accepted_.lower_bound(from));
  }
  const auto place = accepted_.emplace(from, std::move(channel));
  place->second->Start(
      runtime_.executor,
      {.on_message =
           [this, place](const std::string& bytes) {
             if (auto answer = listener_.OnMessage(place->first, bytes)) {
               place->second->Send(*std::move(answer));
             }
           },
       .on_close = [this, place](const Status&) { accepted_.erase(place); }});
  place->second->Send({});  // It has come to the right node.
}

void Links::Send(uint64_t to, Link& link, std::string bytes) {
  const Instant now = runtime_.clock.Now();
  const bool overdue = now - link.unanswered_since.value_or(now) >=
                       patience_ * (1 << link.doublings);
  if (overdue && !link.dials.empty()) {
    link.doublings = std::min(link.doublings + 1, kMostDoublings);
  }
  if (overdue || link.dials.empty()) Connect(to, link, /*everywhere=*/true);
  if (!link.unanswered_since) link.unanswered_since = now;
  for (const Dial& dial : link.dials) dial.channel->Send(bytes);
  link.last_sent = std::move(bytes);
}

void Links::Connect(uint64_t to, Link& link, bool everywhere) {
  link.dials.clear();
  link.unanswered_since = runtime_.clock.Now();
  link.refused = true;
  for (const std::string& address : link.addresses) {
    if (!everywhere && address != link.last_address) continue;
    Dial& dial = link.dials.emplace_back(
        Dial{address,
             transport_.Connect(address, absl::StrCat(ServiceOf(to), self_))});
    dial.channel->Start(
        runtime_.executor,
        {.on_message =
             [this, to, &dial](const std::string& bytes) {
               OnAnswer(to, dial, bytes);
             },
         .on_close = [this, to,
                      &dial](const Status& why) { OnClose(to, dial, why); }});
  }
}

void Links::OnAnswer(uint64_t from, Dial& dial, const std::string& bytes) {
  Link& link = links_.at(from);
  link.unanswered_since.reset();
  link.doublings = 0;
  if (!std::exchange(dial.answered, true)) {
    link.last_address = dial.address;
    link.dials.remove_if([&](const Dial& other) { return &other != &dial; });
  }
  if (!bytes.empty()) listener_.OnMessage(from, bytes);
}

void Links::OnClose(uint64_t peer, Dial& dial, const Status& why) {
  Link& link = links_.at(peer);
  const bool answered = dial.answered;
  link.dials.remove_if([&](const Dial& other) { return &other == &dial; });
  if (answered) {
    Connect(peer, link, /*everywhere=*/false);
    link.dials.front().channel->Send(link.last_sent);
    return;
  }
  // Another node closes the channel at once, and one of another cluster fails
  // the handshake.
  const int error = ErrnoOf(why);
  link.refused = link.refused && (error == ECONNREFUSED || error == ESHUTDOWN ||
                                  error == EACCES);
  if (link.dials.empty()) listener_.OnLost(peer, link.refused);
}

}  // namespace covey::rpc
