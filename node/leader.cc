#include "node/leader.h"

#include <algorithm>
#include <cerrno>
#include <set>

#include "absl/strings/str_format.h"
#include "base/log.h"

namespace covey::node {
namespace {

// Between looks at the slots: usually, and while a client is lost.
constexpr Duration kWatchInterval = 1s;
constexpr Duration kLostClientInterval = 50ms;

bool IsSameMount(const proto::Hello& a, const proto::Hello& b) {
  return a.node() == b.node() && a.incarnation() == b.incarnation() &&
         a.mount() == b.mount();
}

}  // namespace

Leader::Leader(EventLoop& loop, Roster& roster, volume::Volume& volume,
               proto::Member self, uint64_t epoch, Callback on_change)
    : loop_(loop),
      roster_(roster),
      self_(std::move(self)),
      epoch_(epoch),
      on_change_(std::move(on_change)),
      server_(loop, volume, [this] { wake_.NotifyAll(); }),
      wake_timer_(loop),
      scope_(loop) {}

Task<Status> Leader::Start() {
  CO_RETURN_IF_ERROR(co_await server_.Open());
  serving_ = true;
  scope_.Spawn(WatchSlots());
  co_return OkStatus();
}

Task<Status> Leader::Stop() {
  serving_ = false;
  scope_.Cancel();
  return server_.Close();
}

Status Leader::Admit(const proto::PeerRequest::Join& join) {
  const proto::Member& member = join.member();
  if (!serving_ || join.epoch() != epoch_) {
    return PosixError(EAGAIN, "the server is starting or leaving");
  }
  RETURN_IF_ERROR(server_.error());
  const auto old = members_.find(member.name());
  if (member.name() == self_.name() ||
      (old != members_.end() && old->second.slot() != member.slot())) {
    return PosixError(
        EAGAIN, absl::StrFormat("the node name '%s' is already in use; choose "
                                "another with -o node=NAME",
                                member.name()));
  }
  // A node joins again only after its earlier mounts have stopped.
  EvictAll(member.name(), member.incarnation());
  members_[member.name()] = member;
  LogInfo("node %s has joined", member.name());
  return OkStatus();
}

void Leader::Dismiss(const proto::Member& member) {
  const auto it = members_.find(member.name());
  if (it == members_.end() || it->second.slot() != member.slot() ||
      it->second.incarnation() != member.incarnation()) {
    return;
  }
  members_.erase(it);
  LogInfo("node %s has gone", member.name());
  on_change_();
}

void Leader::AcceptSession(std::unique_ptr<Channel> channel) {
  if (serving_) server_.Accept(std::move(channel));
}

void Leader::OnMountStopped(const proto::Hello& mount) {
  server_.EvictIf(
      [mount](const proto::Hello& hello) { return IsSameMount(hello, mount); });
}

proto::Report Leader::Report() const {
  proto::Report report;
  *report.add_members() = self_;
  for (const auto& [name, member] : members_) *report.add_members() = member;
  std::set<std::string> mounted_on;
  for (const mds::Server::Client& client : server_.clients()) {
    if (!client.lost) mounted_on.insert(client.hello.node());
  }
  for (const std::string& wait : waits_) report.add_warnings(wait);
  for (const std::string& node : mounted_on) report.add_mounted_on(node);
  if (!server_.error().ok()) report.add_warnings(MessageOf(server_.error()));
  return report;
}

Task<> Leader::WatchSlots() {
  while (true) {
    const bool any_lost =
        std::ranges::any_of(server_.clients(), &mds::Server::Client::lost);
    wake_timer_.Start(any_lost ? kLostClientInterval : kWatchInterval,
                      [this] { wake_.NotifyAll(); });
    co_await wake_.Wait();
    if (const Status status = co_await CheckSlots(); !status.ok()) {
      waits_ = {"cannot read the slots: " + MessageOf(status)};
    }
  }
}

Task<Status> Leader::CheckSlots() {
  // From before the read, by when each had written its slot.
  const auto members = members_;
  const auto clients = server_.clients();
  CO_ASSIGN_OR_RETURN(const auto records, co_await roster_.slots().ReadAll());
  std::set<std::string> waits;
  for (const auto& [name, member] : members) {
    if (!MayWrite(records, name, member.incarnation(), waits)) Dismiss(member);
  }
  for (const auto& [id, hello, lost] : clients) {
    if (hello.node() == self_.name()) continue;
    if (!MayWrite(records, hello.node(), hello.incarnation(), waits)) {
      OnMountStopped(hello);
    } else if (lost) {
      waits.insert(absl::StrFormat(
          "node '%s' has lost its connection; the files that it was using wait "
          "until it has stopped its I/O",
          hello.node()));
    }
  }
  for (const std::string& wait : waits) {
    if (!waits_.contains(wait)) LogWarning("%s", wait);
  }
  waits_ = std::move(waits);
  co_return OkStatus();
}

bool Leader::MayWrite(const std::vector<disk::SlotRecord>& records,
                      const std::string& name, uint64_t incarnation,
                      std::set<std::string>& waits) {
  bool may_write = false;
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const disk::SlotRecord& record = records[slot];
    const bool is_it =
        record.state() == disk::SlotRecord::RUNNING && record.name() == name &&
        record.incarnation() == incarnation && record.epoch() == epoch_;
    if (!is_it && record.state() != disk::SlotRecord::DAMAGED) continue;
    const bool seen = roster_.CanSeeLock(record);
    if (seen && !roster_.disk().IsSlotLocked(slot).value_or(true)) continue;
    may_write = true;

    const Instant now = loop_.Now();
    Pulse& pulse = pulses_.try_emplace(slot, Pulse{0, now}).first->second;
    if (pulse.heartbeat != record.heartbeat())
      pulse = {record.heartbeat(), now};
    if (now - pulse.changed < Roster::kSilence) continue;
    waits.insert(
        seen ? absl::StrFormat("node '%s' is not running; the files "
                               "that it was using wait until it goes "
                               "on or is killed",
                               name)
             : DescribeSilence(record, slot, roster_.disk().disk->info().path));
  }
  return may_write;
}

void Leader::EvictAll(const std::string& name, uint64_t incarnation) {
  server_.EvictIf([name, incarnation](const proto::Hello& hello) {
    return hello.node() == name && hello.incarnation() == incarnation;
  });
}

}  // namespace covey::node
