#include "node/survey.h"

#include <algorithm>
#include <cerrno>

#include "base/has.h"
#include "cms/quorum.h"
#include "fence/chain.h"
#include "fence/coordinators.h"
#include "monitor/reading.h"
#include "node/idle_filesystem.h"
#include "node/last_view.h"
#include "node/snapshot_warnings.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using disk::SlotRecord;
using Fate = fence::Host::Fate;

// For a node that is not a member to show that it lives. Most such are dead.
constexpr Duration kOutsiderPatience = 400ms;

void Warn(Survey& survey, const std::string& line) {
  const auto has_it = [&](const std::string& old) {
    return old.ends_with(line);
  };
  if (std::ranges::none_of(survey.warnings, has_it))
    survey.warnings.push_back(line);
}

void TakeReport(const proto::Report& report, Survey& survey) {
  survey.view = report.view();
  survey.leader = monitor::LeaderOf(report);
  survey.votes = static_cast<int>(report.votes());
  for (const proto::Report::Node& node : report.nodes()) {
    const cms::Member& member = node.member();
    survey.nodes.push_back(
        {member.name(), node.state(), member.host(), member.pid(),
         member.addresses().empty() ? "" : member.addresses(0),
         member.server_capable()});
  }
  for (const auto& device : report.devices()) {
    survey.device_troubles.push_back(device.trouble());
  }
  survey.chain.assign(report.chain().begin(), report.chain().end());
  survey.recovery.assign(report.steps().begin(), report.steps().end());
  survey.mirrors.assign(report.mirrors().begin(), report.mirrors().end());
  for (const std::string& line : report.warnings()) Warn(survey, line);
  for (const std::string& line : report.hsm_warnings()) Warn(survey, line);
}

// With no member to ask, this host checks the quorum devices itself.
Task<Status> TakeDisk(Executor& executor, RealSite& site, Survey& survey) {
  CO_ASSIGN_OR_RETURN(survey.view, co_await ReadView(site));
  const disk::Registry& registry = survey.view.registry();
  survey.chain =
      fence::ChainOf(registry, site.home().reservations() != nullptr);
  for (const auto& device : cms::DevicesOf(registry)) {
    Status trouble;
    for (const auto& listed : device.disks()) {
      trouble.Update(
          co_await fence::CheckAnswers(executor, site, registry, listed));
    }
    survey.device_troubles.push_back(MessageOf(trouble));
  }
  fence::HideSecrets(*survey.view.mutable_registry());
  co_return OkStatus();
}

void AddFilesystems(const proto::Report& report, Survey& survey) {
  for (const auto& listed : survey.view.registry().filesystems()) {
    Survey::Filesystem& row = survey.filesystems.emplace_back();
    row.name = listed.name();
    row.mounted_on = MountedOn(report, listed.id());
    for (const proto::Report::Filesystem& told : report.filesystems()) {
      if (told.id() == listed.id() && !told.server().empty())
        row.server = told.server();
    }
  }
}

StatusOr<proto::SnapshotListing> ListSnapshots(Remote& remote,
                                               uint32_t filesystem,
                                               bool running) {
  if (running) {
    ASSIGN_OR_RETURN(const proto::PeerReply reply,
                     remote.Ask(ListingCommand(filesystem)));
    return reply.snapshots().listing();
  }
  EventLoop& loop = remote.loop();
  ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
  ASSIGN_OR_RETURN(const auto idle,
                   loop.RunUntilDone(IdleFilesystem::Open(
                       loop, *site, filesystem, /*writes=*/false)));
  return loop.RunUntilDone(idle->List());
}

// No keeper would answer in a recovery, and the log is not read behind its
// back.
void AddSnapshotWarnings(Remote& remote, const Status& answer, Survey& survey) {
  const bool stable = std::ranges::all_of(
      survey.nodes,
      [](const Survey::Node& node) { return node.state == "stable"; });
  if (answer.ok() ? !stable : ErrnoOf(answer) != ENOTCONN) return;
  for (const disk::Registry::Filesystem& filesystem :
       survey.view.registry().filesystems()) {
    if (filesystem.repository_id() == 0) continue;
    const auto listing = ListSnapshots(remote, filesystem.id(), answer.ok());
    if (const Status whole = volume::CheckNotRestoring(filesystem);
        !whole.ok() && !answer.ok()) {
      Warn(survey, AboutFilesystem(filesystem, MessageOf(whole)));
    }
    if (!listing.ok()) {
      if (ErrnoOf(listing.status()) != ENOENT)
        Warn(survey, AboutFilesystem(filesystem, MessageOf(listing.status())));
      continue;
    }
    for (const std::string& line :
         SnapshotWarnings(survey.view.registry(), filesystem, *listing)) {
      Warn(survey, AboutFilesystem(filesystem, line));
    }
  }
}

void AddQuorumWarnings(Survey& survey) {
  for (const std::string& trouble : survey.device_troubles) {
    if (!trouble.empty())
      Warn(survey, "a quorum device has failed: " + trouble);
  }
  if (const Status rules = cms::Quorum::Of(survey.view).CheckRules();
      !rules.ok()) {
    Warn(survey, MessageOf(rules) + "; see covey quorum show");
  }
}

Task<Status> AddDisks(StatusOr<RealSite*> site, Survey& survey) {
  for (const auto& listed : survey.view.registry().disks()) {
    Survey::Disk& row = survey.disks.emplace_back(
        Survey::Disk{listed.last_path(), listed.uuid(), "missing"});
    if (listed.state() == disk::Registry::Disk::FAILED) {
      row.state = StateOf(survey.view.registry(), listed, nullptr);
      Warn(survey,
           absl::StrFormat(
               "%s has failed (%s); bring it back, or use covey disk replace",
               listed.last_path(), listed.trouble()));
      continue;
    }
    if (!site.ok()) continue;
    const StatusOr<LabelledDisk*> disk = co_await (*site)->FindLabelled(listed);
    if (!disk.ok()) {
      Warn(survey, MessageOf(disk.status()));
      continue;
    }
    const std::vector<std::string> damage = (*disk)->opened().Damage();
    row.path = (*disk)->name();
    row.state = StateOf(survey.view.registry(), listed, *disk);
    for (const std::string& line : damage) {
      Warn(survey, line + (listed.home() ? "; the next leader mends it"
                                         : "; covey fsck --repair mends it"));
    }
  }
  co_return site.status();
}

// What the node in a slot says of itself, at whichever address it answers.
Task<std::optional<proto::Report>> AskOutsider(Remote& remote,
                                               SlotRecord record) {
  proto::PeerRequest request;
  request.mutable_report();
  Scope scope(remote.loop());
  std::vector<Future<StatusOr<proto::PeerReply>>> calls;
  for (const std::string& address : record.addresses()) {
    const StatusOr<Peer*> peer = remote.Dial(address);
    if (!peer.ok()) continue;
    calls.push_back(Start(scope, (*peer)->Call(request, kOutsiderPatience)));
  }
  for (auto& call : calls) {
    const StatusOr<proto::PeerReply> reply = co_await call;
    if (!reply.ok()) continue;
    // Another node may have its port by now, and lists it only as a member.
    for (const proto::Report::Node& node : reply->report().nodes()) {
      if (node.member().name() == record.name() && node.state() != "silent") {
        co_return reply->report();
      }
    }
  }
  co_return std::nullopt;
}

// A node whose slot says that it runs, or is damaged, and that no report lists.
Task<Status> AddOutsider(Remote& remote, RealSite& site, uint32_t slot,
                         SlotRecord record, Survey& survey) {
  Survey::Node node = {
      fence::NameOf(record, slot),
      "dead",
      record.hostname(),
      record.pid(),
      record.addresses().empty() ? "" : record.addresses(0),
      Has(survey.view.voters(), slot, &cms::View::Voter::slot)};
  // One that runs would have written its slot again.
  const Fate fate = record.state() == SlotRecord::DAMAGED
                        ? Fate::kEnded
                        : ApparentFate(site, slot, record);
  if (fate == Fate::kRunning || fate == Fate::kUnknown) {
    const std::optional<proto::Report> told =
        co_await AskOutsider(remote, record);
    CO_ASSIGN_OR_RETURN(const SlotRecord later,
                        co_await site.home().ReadSlot(slot));
    if (later.state() != SlotRecord::RUNNING) co_return OkStatus();
    if (told || fate == Fate::kRunning ||
        later.heartbeat() != record.heartbeat()) {
      // It may be a member of a cluster that cannot be reached from here.
      node.state = !told && !survey.leader && fence::MayWrite(later)
                       ? "silent"
                       : "nascent";
    }
    if (told && told->view().generation() == 0) {
      node.server_capable = told->nodes(0).member().server_capable();
      for (const std::string& line : told->warnings()) Warn(survey, line);
    }
  }
  if (node.state == "dead" && survey.leader && fence::IsSuspect(record) &&
      fence::MayShutOut(survey.view.registry(), node.name)) {
    Warn(survey,
         absl::StrFormat("node '%1$s' may be shut out from the disk; once its "
                         "daemon has ended or its host has restarted, run: "
                         "covey fence lift %2$s %1$s",
                         node.name, site.home().name()));
  }
  survey.nodes.push_back(std::move(node));
  co_return OkStatus();
}

Task<Status> AddOutsiders(Remote& remote, RealSite& site,
                          const proto::Report& report, Survey& survey) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await site.home().ReadSlots());
  cms::Slots members;
  for (const auto& node : report.nodes()) members.insert(node.member().slot());
  Scope scope(remote.loop());
  std::vector<Future<Status>> looks;
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const SlotRecord::State state = records[slot].state();
    if ((state == SlotRecord::RUNNING || state == SlotRecord::DAMAGED) &&
        !members.contains(slot)) {
      looks.push_back(
          Start(scope, AddOutsider(remote, site, slot, records[slot], survey)));
    }
  }
  co_return co_await AwaitAll(std::move(looks));
}

}  // namespace

std::string StateOf(const disk::Registry& registry,
                    const disk::Registry::Disk& listed, LabelledDisk* found) {
  if (listed.state() == disk::Registry::Disk::FAILED) return "failed";
  if (found == nullptr) return "missing";
  for (const disk::Registry::Slice& slice : registry.slices()) {
    if (slice.stale() && slice.disk_uuid() == listed.uuid()) return "reviving";
  }
  return found->opened().Damage().empty() ? "ok" : "damaged";
}

std::vector<std::string> MountedOn(const proto::Report& report,
                                   FilesystemId id) {
  std::set<std::string> names;
  for (const proto::Report::Filesystem& row : report.filesystems()) {
    if (row.id() == id)
      names.insert(row.mounted_on().begin(), row.mounted_on().end());
  }
  return {names.begin(), names.end()};
}

StatusOr<Survey> TakeSurvey(Remote& remote) {
  EventLoop& loop = remote.loop();
  Survey survey;
  survey.local = remote.local();
  const StatusOr<proto::Report> answer = remote.Connect();
  const proto::Report report = answer.value_or(proto::Report());
  if (!remote.local_trouble().empty()) Warn(survey, remote.local_trouble());
  const StatusOr<RealSite*> site = remote.Disks();
  if (answer.ok()) {
    TakeReport(report, survey);
  } else {
    const std::string& trouble = remote.local_trouble();
    RETURN_IF_ERROR(trouble.empty() ? site.status()
                                    : Annotate(site.status(), trouble));
    RETURN_IF_ERROR(loop.RunUntilDone(TakeDisk(loop, **site, survey)));
    if (ErrnoOf(answer.status()) != ENOTCONN) {
      Warn(survey, "no member answers: " + MessageOf(answer.status()));
    }
  }
  AddFilesystems(report, survey);
  AddSnapshotWarnings(remote, answer.status(), survey);
  AddQuorumWarnings(survey);
  Status read = loop.RunUntilDone(AddDisks(site, survey));
  if (read.ok())
    read = loop.RunUntilDone(AddOutsiders(remote, **site, report, survey));
  if (!read.ok()) Warn(survey, MessageOf(read));
  std::ranges::sort(survey.nodes, {}, &Survey::Node::name);
  if (survey.local) {
    for (const std::string& line : survey.local->warnings()) Warn(survey, line);
  }
  return survey;
}

Task<StatusOr<cms::View>> ReadView(RealSite& site) {
  CO_ASSIGN_OR_RETURN(const disk::Registry registry,
                      co_await site.home().ReadRegistry());
  CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await site.home().PeekRoll());
  CO_ASSIGN_OR_RETURN(const auto records, co_await site.home().ReadSlots());
  co_return LastView(registry, roll, records);
}

}  // namespace covey::node
