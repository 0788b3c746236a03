// The part of Membership that finds out who is there, and keeps the leases.
#include <algorithm>
#include <cerrno>

#include "cms/membership.h"

namespace covey::cms {
namespace {

// In heartbeat time-outs. A disk that is merely busy must evict nobody.
constexpr int kDiskPatience = 10;

}  // namespace

void Membership::OnDiskHeartbeat(Instant began) {
  disk_heartbeat_ = now();
  if (!leads()) return;
  const bool lapsed = disk_lease_ <= now();
  disk_lease_ = std::max(disk_lease_, began + AllowForDrift(timeout()));
  RenewLease();
  if (lapsed) PingAll();  // Those that lack a lease then ask again.
}

void Membership::Tick() {
  tick_.Start(IntervalFor(timeout()), [this] { Tick(); });
  ExcuseOwnStall();
  std::erase_if(contacts_, [&](const auto& entry) {
    const Contact& contact = entry.second;
    if (contact.in_view || now() - contact.heard < timeout()) return false;
    world_.HangUp(entry.first);
    return true;
  });
  PingAll();
  if (proposal_) SendProposal();
  resting_ = false;

  const bool another_writes =
      std::ranges::any_of(contacts_, [&](const auto& entry) {
        const Contact& contact = entry.second;
        return contact.in_view && contact.member.server_capable() &&
               contact.pinged && !IsSilent(contact) && !contact.disk_stalled;
      });
  if (member() && !withdrawing_ && another_writes &&
      now() - disk_heartbeat_ > kDiskPatience * timeout()) {
    Resign(PosixError(EIO, "it cannot write to the disk, and other nodes can"));
  } else {
    Consider();
  }
}

// A node that has not been running has not been listening either.
void Membership::ExcuseOwnStall() {
  const Duration stall =
      now() - std::exchange(last_awake_, now()) - IntervalFor(timeout());
  if (stall < IntervalFor(timeout())) return;
  for (auto& [id, contact] : contacts_) {
    contact.heard = std::min(now(), contact.heard + stall);
  }
  disk_heartbeat_ = std::min(now(), disk_heartbeat_ + stall);
}

bool Membership::ShouldPing(const Contact& contact) const {
  const MemberId id = contact.member.id();
  if (!self_.server_capable()) return id == leader_ || watched_.contains(id);
  return contact.member.server_capable() || proposing_ || leads();
}

proto::MemberMessage Membership::MakePing() const {
  proto::MemberMessage message;
  proto::Ping& ping = *message.mutable_ping();
  ping.set_sent_ns(now().time_since_epoch().count());
  if (!member()) {
    if (forming_) return message;
    *ping.mutable_candidate() = self_;
    if (IsReady()) ping.set_ready_for(view_.generation());
    return message;
  }
  *ping.mutable_decision() = DecisionOf(view_);
  connectivity_.CopyTo(*ping.mutable_complaints());
  ping.set_withdrawing(withdrawing_);
  ping.set_disk_stalled(DiskStalled());
  ping.mutable_testimonies()->Add(testimonies_.begin(), testimonies_.end());
  for (const MemberId id : watched_) {
    const auto it = contacts_.find(id);
    if (!votes() && it != contacts_.end() && IsSilent(it->second)) {
      ping.add_silent(it->second.member.slot());
    }
  }
  return message;
}

void Membership::PingAll(bool only_new) {
  std::optional<proto::MemberMessage> ping;
  for (auto& [id, contact] : contacts_) {
    const bool before = std::exchange(contact.pinged, ShouldPing(contact));
    if (before && !contact.pinged) world_.HangUp(id);
    if (!contact.pinged || (before && only_new)) continue;
    if (!before) {
      contact.heard = now();
      contact.lost = contact.refused = false;
    }
    if (!ping) ping = MakePing();
    world_.Send(contact.member, *ping);
  }
}

void Membership::PingVoters() {
  const proto::MemberMessage ping = MakePing();
  for (const auto& [id, contact] : contacts_) {
    if (contact.pinged && contact.member.server_capable()) {
      world_.Send(contact.member, ping);
    }
  }
  PingAll(/*only_new=*/true);
}

proto::MemberMessage Membership::OnPing(MemberId from,
                                        const proto::Ping& ping) {
  proto::MemberMessage message;
  proto::Pong& pong = *message.mutable_pong();
  pong.set_sent_ns(ping.sent_ns());
  if (member()) {
    *pong.mutable_decision() = DecisionOf(view_);
  }
  if (ping.has_candidate() && votes() && !contacts_.contains(from)) {
    contacts_[from] = {.member = ping.candidate(), .heard = now()};
    Reconsider();
  }
  const auto it = contacts_.find(from);
  if (it == contacts_.end()) return message;

  Contact& contact = it->second;
  pong.set_hears_you(contact.answered && !IsSilent(contact));
  if (ping.decision().generation() == view_.generation()) {
    // It has limited its lease to this membership's time-out.
    contact.granted_until = std::min(contact.granted_until, now() + timeout());
  }
  pong.set_lease_ns(Grant(contact).count());
  bool changed = ping.ready_for() > contact.ready_for ||
                 (ping.withdrawing() && !contact.withdrawing);
  contact.ready_for = std::max(contact.ready_for, ping.ready_for());
  contact.withdrawing = contact.withdrawing || ping.withdrawing();
  contact.disk_stalled = ping.disk_stalled();
  const bool cut_off = std::ranges::any_of(ping.silent(), [&](uint32_t slot) {
    const Member* server = FindMemberIn(view_, slot);
    return server != nullptr && Hears(server->id());
  });
  if (!cut_off) {
    contact.cut_off_since.reset();
  } else if (!contact.cut_off_since) {
    contact.cut_off_since = now();
  }
  for (const proto::Testimony& testimony : ping.testimonies()) {
    world_.OnTestimony(testimony);
  }
  if (votes() && ping.decision().generation() == view_.generation() &&
      connectivity_.Merge(ping.complaints())) {
    PingVoters();
    changed = true;
  }
  if (changed) Reconsider();

  // Whoever it waits for may be able to say yes now. Only one of any two nodes
  // does this, or they would never stop.
  const bool waits =
      member() ? from == leader_ && !lease_.valid() : !contact.hears_us;
  if (waits && contact.pinged) world_.Send(contact.member, MakePing());
  return message;
}

void Membership::OnPong(Contact& contact, const proto::Pong& pong) {
  const bool was_ready = !member() && IsReady();
  const bool news = IsSilent(contact) || !contact.answered;
  contact.heard = now();
  contact.answered = true;
  contact.lost = contact.refused = false;
  contact.hears_us = pong.hears_you();
  if (pong.lease_ns() > 0) {
    contact.lease_until = std::max(
        contact.lease_until,
        Instant(Duration(pong.sent_ns())) +
            std::min(Duration(pong.lease_ns()), AllowForDrift(timeout())));
  }
  if (contact.member.server_capable()) RenewLease();
  if (!member() && !was_ready && IsReady()) PingAll();
  if (!news) return;
  // So that it asks again, and learns that it is heard.
  if (votes()) world_.Send(contact.member, MakePing());
  Reconsider();
}

// It ends when the node would count as silent, so that nobody has to wait for
// the lease of one that has.
Duration Membership::Grant(Contact& contact) {
  if (!votes() || !contact.in_view || !contact.pinged || contact.evicted) {
    return 0s;
  }
  Instant until = contact.heard + timeout();
  if (!contact.member.server_capable()) {
    if (!leads()) return 0s;
    until = std::min(until, lease_.expiry());
  } else if (leads()) {
    // A node that takes over goes by the leader's disk heartbeat.
    until = std::min(until, disk_lease_);
  }
  if (until <= now()) return 0s;
  contact.granted_until = std::max(contact.granted_until, until);
  return AllowForDrift(until - now());
}

// With a quorum device any one voter could go on alone, so a voter needs the
// promise of every other.
void Membership::RenewLease() {
  if (!member() || leaseless_) return;
  Instant until = leads() ? disk_lease_ : contacts_.at(leader_).lease_until;
  for (const View::Voter& voter : view_.voters()) {
    const Member* other = votes() ? FindMemberIn(view_, voter.slot()) : nullptr;
    if (other != nullptr && other->id() != self_.id()) {
      until = std::min(until, contacts_.at(other->id()).lease_until);
    }
  }
  const bool lapsed = !lease_.valid();
  lease_.Extend(until);
  if (lapsed && lease_.valid() && leads()) PingAll();
}

// The time-out may have been shortened, and nodes that come later go by that.
void Membership::LimitLeases() {
  const Instant limit = now() + AllowForDrift(timeout());
  lease_.Limit(limit);
  disk_lease_ = std::min(disk_lease_, limit);
  for (auto& [id, contact] : contacts_) {
    contact.lease_until = std::min(contact.lease_until, limit);
  }
}

bool Membership::IsSilent(const Contact& contact) const {
  return contact.pinged && (contact.lost || now() - contact.heard >= timeout());
}

bool Membership::IsReady() const {
  return std::ranges::all_of(contacts_, [&](const auto& entry) {
    const Contact& contact = entry.second;
    return !ShouldPing(contact) || (contact.hears_us && !IsSilent(contact));
  });
}

bool Membership::DiskStalled() const {
  return now() - disk_heartbeat_ > timeout();
}

}  // namespace covey::cms
