#include "node/leader.h"

#include <algorithm>
#include <cerrno>
#include <set>

#include "absl/strings/str_format.h"
#include "base/log.h"

namespace covey::node {
namespace {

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
      server_(loop, volume, [this] { OnServerChange(); }),
      scope_(loop) {}

Task<Status> Leader::Start() {
  CO_RETURN_IF_ERROR(co_await server_.Open());
  serving_ = true;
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
    if (const auto it = waiting_for_.find(client.id);
        it != waiting_for_.end()) {
      report.add_warnings(it->second);
    }
  }
  for (const std::string& node : mounted_on) report.add_mounted_on(node);
  if (!server_.error().ok()) report.add_warnings(MessageOf(server_.error()));
  return report;
}

void Leader::OnServerChange() {
  if (serving_ && scope_.empty()) scope_.Spawn(EvictLostClients());
}

Task<> Leader::EvictLostClients() {
  while (std::ranges::any_of(server_.clients(), &mds::Server::Client::lost)) {
    for (const auto& client : std::vector(server_.clients())) {
      if (!client.lost) continue;
      const StatusOr<std::string> wait = co_await CheckEnded(client.hello);
      const std::string why = wait.value_or(MessageOf(wait.status()));
      if (why.empty()) {
        OnMountStopped(client.hello);
      } else if (std::exchange(waiting_for_[client.id], why) != why) {
        LogWarning("%s", why);
      }
    }
    co_await Sleep(loop_, kLostClientInterval);
  }
  waiting_for_.clear();
}

Task<StatusOr<std::string>> Leader::CheckEnded(const proto::Hello& mount) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await roster_.slots().ReadAll());
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const disk::SlotRecord& record = records[slot];
    const bool may_be_it = record.state() == disk::SlotRecord::DAMAGED ||
                           (record.name() == mount.node() &&
                            record.incarnation() == mount.incarnation() &&
                            record.epoch() == epoch_);
    if (!may_be_it) continue;
    // Our own lock does not show.
    if (slot == self_.slot()) co_return "waiting for a mount here to stop";
    CO_ASSIGN_OR_RETURN(const auto life, co_await roster_.Judge(slot, record));
    if (life == Roster::Life::kUnknown) {
      co_return DescribeSilence(record, slot, roster_.disk().disk->info().path);
    }
    if (life == Roster::Life::kAlive) {
      co_return absl::StrFormat(
          "node '%s' has lost its connection; the files that it was using wait "
          "until it has stopped its I/O",
          record.name());
    }
  }
  co_return std::string();
}

}  // namespace covey::node
