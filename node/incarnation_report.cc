// The part of Incarnation that says how things stand.
#include <algorithm>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/has.h"
#include "fence/evidence.h"
#include "node/incarnation.h"

namespace covey::node {
namespace {

using State = cms::Membership::State;

}  // namespace

std::string Incarnation::DescribeWait() const {
  if (const Status trouble = lineage_.logins.trouble(); !trouble.ok()) {
    return MessageOf(trouble);
  }
  if (!member()) return join_wait_;
  if (!membership_->trouble().empty()) return membership_->trouble();
  if (!disk_trouble_.ok()) return MessageOf(disk_trouble_);
  if (!manager_.waits().empty()) return manager_.waits().begin()->second;
  if (const auto names =
          leader_ ? leader_->Awaited() : std::vector<std::string>();
      !names.empty()) {
    return "recovery waits for an answer from " + absl::StrJoin(names, ", ");
  }
  return "recovery is under way";
}

std::vector<std::string> Incarnation::Warnings() const {
  std::vector<std::string> lines = manager_.Warnings();
  if (const Status& trouble = lineage_.seat.watchdog().trouble();
      !trouble.ok()) {
    lines.push_back(absl::StrFormat("node '%s': %s", lineage_.self.name(),
                                    trouble.message()));
  }
  if (Has(manager_.chain(), fence::LeaseMechanism::kKind)) {
    lines.emplace_back(fence::LeaseMechanism::kWarning);
  }
  if (!member()) return lines;
  if (const auto names = Unprotected(); !names.empty()) {
    lines.push_back(absl::StrFormat(
        "nothing but the manual mechanism can fence %s: if it fails, the files "
        "that it was using wait until covey fence confirm-down is run",
        absl::StrJoin(names, " or ")));
  }
  return lines;
}

// The process mechanism covers a node only if another on its host survives it.
std::vector<std::string> Incarnation::Unprotected() const {
  const auto& chain = manager_.chain();
  std::vector<std::string> names;
  if (reserves() || Has(chain, fence::LeaseMechanism::kKind)) return names;
  const bool sees_locks = Has(chain, fence::ProcessMechanism::kKind) &&
                          !lineage_.site.identity().lock_file().empty();
  for (const cms::Member& member : view().members()) {
    if (member.id() != id_ && !manager_.HasDeviceFor(member.name()) &&
        (!sees_locks || member.host() != lineage_.self.host())) {
      names.push_back(absl::StrFormat("node '%s'", member.name()));
    }
  }
  return names;
}

proto::Report Incarnation::Describe() const {
  proto::Report report;
  for (const std::string& kind : manager_.chain()) report.add_chain(kind);
  if (!stable() || !lineage_.logins.trouble().ok()) {
    report.add_warnings(
        absl::StrFormat("node '%s': %s", lineage_.self.name(), DescribeWait()));
  }
  for (const auto& [slot, wait] : manager_.waits()) {
    if (slot != manager_.waits().begin()->first) report.add_warnings(wait);
  }
  for (const std::string& line : Warnings()) report.add_warnings(line);
  for (const std::string& line : lineage_.surroundings.HsmWarnings())
    report.add_hsm_warnings(line);
  if (!member()) {
    *report.mutable_view()->mutable_registry() = lineage_.registry;
    fence::HideSecrets(*report.mutable_view()->mutable_registry());
    proto::Report::Node& self = *report.add_nodes();
    *self.mutable_member() = lineage_.self;
    self.set_state("nascent");
    return report;
  }

  *report.mutable_view() = cms::Abridge(view());
  report.mutable_view()->clear_members();
  fence::HideSecrets(*report.mutable_view()->mutable_registry());
  cms::Slots heard;
  for (const cms::Member& member : view().members()) {
    proto::Report::Node& node = *report.add_nodes();
    *node.mutable_member() = member;
    node.set_state(StateOf(member));
    if (membership_->Hears(member.id())) heard.insert(member.slot());
  }
  const cms::Quorum quorum = cms::Quorum::Of(view());
  report.set_votes(quorum.Votes(heard));
  for (const auto& device : cms::DevicesOf(view().registry())) {
    report.add_devices()->set_trouble(manager_.devices().TroubleWith(device));
  }
  DescribeFilesystems(report);
  mirrors_.Describe(report);
  for (const disk::Registry::Disk& listed : view().registry().disks()) {
    const auto it = absences_.find(listed.uuid());
    if (listed.state() == disk::Registry::Disk::FAILED &&
        it != absences_.end() && !it->second.empty()) {
      report.add_warnings(listed.last_path() +
                          " cannot come back: " + it->second);
    }
  }
  if (!leader_) return report;
  for (const corpse::Leader::Timing& timing : leader_->timings()) {
    proto::Report::Step& step = *report.add_steps();
    step.set_name(timing.step);
    step.set_duration_ns(timing.time.count());
  }
  return report;
}

const char* Incarnation::StateOf(const cms::Member& member) const {
  if (!membership_.value().Hears(member.id())) return "silent";
  if (stable()) return "stable";
  if (membership_->state() == State::kStable) return "recovering";
  const bool proposes = membership_->state() == State::kLeader;
  return proposes && member.id() == id_ ? "leader" : "follower";
}

void Incarnation::DescribeFilesystems(proto::Report& report) const {
  const auto served = filesystems_.Served();
  const auto add_row = [&](FilesystemId id) {
    proto::Report::Filesystem& row = *report.add_filesystems();
    row.set_id(id);
    if (const auto it = served.find(id); it != served.end()) {
      row.mutable_mounted_on()->Add(it->second.begin(), it->second.end());
    }
    const auto server = filesystems_.ServerOf(id);
    const cms::Member* member =
        server ? cms::FindMember(view(), server->member()) : nullptr;
    if (member != nullptr) row.set_server(member->name());
    return member != nullptr;
  };
  for (const auto& listed : view().registry().filesystems()) {
    if (add_row(listed.id()) || !stable()) continue;
    report.add_warnings(
        absl::StrFormat("filesystem '%s' has no server: %s", listed.name(),
                        filesystems_.TroubleWith(listed.id()).message()));
  }
  for (const FilesystemId id : filesystems_.ServedSnapshots()) add_row(id);
}

// Only a filesystem's server knows who has it mounted, and only the nodes that
// are attached to a quorum device check it.
Task<Incarnation::Reply> Incarnation::DescribeCluster() {
  proto::PeerReply reply;
  proto::Report& report = *reply.mutable_report() = Describe();
  Scope scope(runtime().executor);
  std::vector<Future<Reply>> calls;
  proto::PeerRequest request;
  request.mutable_report();
  const bool all_attached =
      std::ranges::all_of(report.view().registry().quorum().devices(),
                          [](const auto& d) { return d.nodes().empty(); });
  for (const proto::Report::Node& node : report.nodes()) {
    const cms::Member& member = node.member();
    const bool serves = Has(report.filesystems(), member.name(),
                            &proto::Report::Filesystem::server);
    if (this->member() && member.id() != id_ && node.state() != "silent" &&
        (serves || (member.server_capable() && !all_attached))) {
      calls.push_back(
          Start(scope, CallMember(member, request, Peer::kPatience)));
    }
  }
  for (Future<Reply>& call : calls) {
    const Reply told = co_await call;
    if (!told.ok() ||
        told->report().view().generation() != report.view().generation()) {
      continue;
    }
    report.mutable_hsm_warnings()->MergeFrom(told->report().hsm_warnings());
    for (const proto::Report::Filesystem& its : told->report().filesystems()) {
      for (proto::Report::Filesystem& row : *report.mutable_filesystems()) {
        if (row.id() == its.id())
          row.mutable_mounted_on()->MergeFrom(its.mounted_on());
      }
    }
    for (int i = 0; i < report.devices_size(); i++) {
      if (report.devices(i).trouble().empty()) {
        *report.mutable_devices(i) = told->report().devices(i);
      }
    }
  }
  co_return reply;
}

}  // namespace covey::node
